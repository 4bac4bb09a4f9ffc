import { NestFactory } from "@nestjs/core";
import { AppModule } from "./app.module";

async function main(): Promise<void> {
  const app = await NestFactory.create(AppModule);
  // Without this, SIGTERM ends the process at once, and running messages are handled again elsewhere.
  app.enableShutdownHooks();
  await app.listen(process.env.PORT ?? 3000, process.env.HOST ?? "127.0.0.1");
  console.log(`Listening on ${await app.getUrl()}`);
}

void main();
