import { Injectable } from "@nestjs/common";

/** Stands in for a table. The controller and a handler share this one instance. */
@Injectable()
export class ReceiptsService {
  private readonly payments = new Map<string, string>();

  record(orderId: string, paymentId: string): void {
    this.payments.set(orderId, paymentId);
  }

  find(orderId: string): string | undefined {
    return this.payments.get(orderId);
  }
}
