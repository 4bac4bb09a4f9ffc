import { Injectable, type OnModuleDestroy } from "@nestjs/common";

/** Stands in for the client of a payment provider, which cannot be used once it is closed. */
@Injectable()
export class PaymentsService implements OnModuleDestroy {
  private closed = false;

  async charge(total: number, idempotencyKey: string): Promise<string> {
    if (this.closed) throw new Error("The payments client is closed.");
    return `payment-${idempotencyKey}-${total}`;
  }

  onModuleDestroy(): void {
    this.closed = true;
  }
}
