import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/**
 * A TCP proxy on loopback, in front of the broker at `targetPort`. It keeps its port through an outage,
 * so that nothing else can take it.
 */
export async function startProxy(targetPort: number, targetHost = "127.0.0.1") {
  const sockets = new Set<Socket>();
  let state: "open" | "cut" | "silent" = "open";

  function relay(from: Socket, to: Socket) {
    sockets.add(from);
    from.setNoDelay().on("error", () => {});
    from.on("data", (chunk) => state === "open" && to.write(chunk));
    from.on("close", () => {
      sockets.delete(from);
      to.destroySoon();
    });
  }

  const server = createServer((client) => {
    if (state === "cut") return void client.on("error", () => {}).resetAndDestroy();
    const broker = connect(targetPort, targetHost);
    relay(client, broker);
    relay(broker, client);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  function dropAll() {
    for (const socket of sockets) socket.destroy();
  }

  return {
    port: (server.address() as AddressInfo).port,
    /** Drops every connection, and resets new ones. */
    cut() {
      state = "cut";
      dropAll();
    },
    /** Keeps connections open and passes nothing on, as a network that loses every packet does. */
    silence() {
      state = "silent";
    },
    /** Connections that lost bytes are dropped. */
    restore() {
      if (state === "silent") dropAll();
      state = "open";
    },
    async close() {
      dropAll();
      await once(server.close(), "close");
    },
  };
}
