import { createHash, timingSafeEqual } from "node:crypto";
import {
  Inject,
  type MiddlewareConsumer,
  Module,
  type NestModule,
  type OnModuleDestroy,
} from "@nestjs/common";
import type { Postroom } from "postroom";
import { createConsole } from "postroom/console";
import { CONSOLE_PATH } from "../config";
import { POSTROOM, PostroomModule } from "./postroom.module";

/** Stands in for the application's own login. With no ADMIN_SESSION set, it admits nobody. */
function isAdmin(request: Request): boolean {
  const expected = process.env.ADMIN_SESSION;
  const given = /(?:^|; )session=([^;]+)/.exec(request.headers.get("cookie") ?? "")?.[1];
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return !!expected && !!given && timingSafeEqual(digest(given), digest(expected));
}

@Module({ imports: [PostroomModule] })
export class ConsoleModule implements NestModule, OnModuleDestroy {
  private readonly console: ReturnType<typeof createConsole>;

  constructor(@Inject(POSTROOM) room: Postroom) {
    this.console = createConsole(room, { basePath: CONSOLE_PATH, authorize: isAdmin });
  }

  /** Middleware runs before Nest's guards, so `authorize` is what protects these routes. */
  configure(consumer: MiddlewareConsumer): void {
    consumer.apply(this.console.listener).forRoutes(CONSOLE_PATH);
  }

  /** Stops a running replay while the room is still open. */
  async onModuleDestroy(): Promise<void> {
    await this.console.close();
  }
}
