import {
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
} from "@nestjs/common";
import { createPostroom, type Postroom, provide, type Worker } from "postroom";
import { ORDERS_QUEUE, REDIS_URL } from "../config";
import { orderHandlers, Payments, Receipts } from "../orders/orders.handlers";
import { OrdersModule } from "../orders/orders.module";
import { PaymentsService } from "../orders/payments.service";
import { ReceiptsService } from "../orders/receipts.service";

/** Inject this to send messages or to read dead letters. */
export const POSTROOM = Symbol("postroom");

@Module({
  // Nest destroys a module before those that it imports, so the worker stops while its providers still work.
  imports: [OrdersModule],
  providers: [
    {
      provide: POSTROOM,
      inject: [PaymentsService, ReceiptsService],
      useFactory: (payments: PaymentsService, receipts: ReceiptsService): Postroom =>
        createPostroom({
          url: REDIS_URL,
          queue: ORDERS_QUEUE,
          handlers: [orderHandlers, provide(Payments, payments), provide(Receipts, receipts)],
        }),
    },
  ],
  exports: [POSTROOM],
})
export class PostroomModule implements OnApplicationBootstrap, OnModuleDestroy, OnApplicationShutdown {
  private worker: Worker | undefined;

  constructor(@Inject(POSTROOM) private readonly room: Postroom) {}

  /** Every provider is ready by now. An error in the definitions rejects here, and stops the start. */
  async onApplicationBootstrap(): Promise<void> {
    this.worker = await this.room.work();
  }

  /** The first of the shutdown hooks. It waits for running messages. */
  async onModuleDestroy(): Promise<void> {
    await this.worker?.stop();
  }

  /** The last of them. The HTTP server has closed, so no request can still send. */
  async onApplicationShutdown(): Promise<void> {
    await this.room.close();
  }
}
