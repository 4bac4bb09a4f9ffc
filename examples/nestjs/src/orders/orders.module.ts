import { BullModule } from "@nestjs/bullmq";
import { Module } from "@nestjs/common";
import { ORDERS_QUEUE } from "../config";
import { OrdersController } from "./orders.controller";
import { PaymentsService } from "./payments.service";
import { ReceiptsService } from "./receipts.service";

@Module({
  imports: [BullModule.registerQueue({ name: ORDERS_QUEUE })],
  controllers: [OrdersController],
  providers: [PaymentsService, ReceiptsService],
  exports: [PaymentsService, ReceiptsService],
})
export class OrdersModule {}
