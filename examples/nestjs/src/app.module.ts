import { BullModule } from "@nestjs/bullmq";
import { Module } from "@nestjs/common";
import { REDIS_URL } from "./config";
import { ConsoleModule } from "./postroom/console.module";
import { PostroomModule } from "./postroom/postroom.module";

@Module({ imports: [BullModule.forRoot({ connection: { url: REDIS_URL } }), PostroomModule, ConsoleModule] })
export class AppModule {}
