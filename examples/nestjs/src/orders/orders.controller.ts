import { InjectQueue } from "@nestjs/bullmq";
import { Body, Controller, Get, HttpCode, NotFoundException, Param, Post } from "@nestjs/common";
import { Queue } from "bullmq";
import { ORDERS_QUEUE } from "../config";
import { ReceiptsService } from "./receipts.service";

/** The producer that the application already had. It knows nothing of postroom. */
@Controller("orders")
export class OrdersController {
  constructor(
    @InjectQueue(ORDERS_QUEUE) private readonly queue: Queue,
    private readonly receipts: ReceiptsService,
  ) {}

  @Post()
  @HttpCode(202)
  async place(@Body() order: unknown): Promise<void> {
    await this.queue.add("OrderPlaced", order);
  }

  @Get(":id/receipt")
  receipt(@Param("id") id: string): { paymentId: string } {
    const paymentId = this.receipts.find(id);
    if (paymentId === undefined) throw new NotFoundException();
    return { paymentId };
  }
}
