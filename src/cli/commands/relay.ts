import type { Command } from "commander";
import { type CommonFlags, portFlag, withExamples } from "../flags.js";
import { withRoom } from "../open-room.js";
import { paint, print, printJson } from "../output/print.js";
import { count, number } from "../output/words.js";

interface Flags extends CommonFlags {
  readonly drain?: boolean;
  readonly port?: number;
  readonly host?: string;
}

export function addRelayCommand(program: Command): void {
  const command = program
    .command("relay")
    .summary("move messages from the outbox to the broker")
    .description(
      "Move messages from --outbox to the broker of --url until SIGTERM, for all queues. It needs no handlers. " +
        "Every worker that has the outbox does this too.",
    )
    .option("--drain", "stop once no due row is left, and print the totals")
    .option("--port <n>", "serve /healthz, /readyz and /metrics", portFlag)
    .option("--host <address>", "the address for --port (default: every interface)")
    .action(async () => {
      const { drain = false, port, host, json } = command.optsWithGlobals<Flags>();
      const totals = await withRoom(command, (room) => {
        const relay = room.relay({ port, host }, drain);
        const stop = (): void => void relay.stop();
        process.on("SIGTERM", stop).on("SIGINT", stop);
        return relay.done;
      });
      if (!drain) return;
      const rejected =
        totals.rejected > 0 ? paint("red", count(totals.rejected, "dead letter")) : "0 dead letters";
      await (json ? printJson(totals) : print(`${number(totals.relayed)} relayed, ${rejected}`));
    });
  withExamples(
    command,
    "relay --url redis://localhost --outbox postgres://localhost/shop",
    "relay --drain --json",
  );
}
