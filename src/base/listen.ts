import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import { errorMessage } from "./describe-error.js";

/** Resolves with the port, which the system picks if `port` is 0. */
export async function listen(server: Server, port: number, host: string | undefined): Promise<number> {
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    const isTaken = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
    const reason = isTaken ? "it is in use. Choose another with --port." : errorMessage(error);
    // eslint-disable-next-line preserve-caught-error -- its message would only repeat this one
    throw new Error(`Cannot listen on port ${port}: ${reason}`);
  }
  return (server.address() as AddressInfo).port;
}
