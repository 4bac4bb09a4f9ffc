import { once } from "node:events";
import { connect, createServer } from "node:net";
import { startProxy } from "../conformance/proxy.js";
import { brokerAddress } from "./topics.js";

/** A broker's address as responses carry it. */
function onWire(host: string, port: number) {
  const bytes = Buffer.alloc(host.length + 6);
  bytes.writeInt32BE(port, bytes.writeInt16BE(host.length) + bytes.write(host, 2));
  return bytes;
}

/**
 * A proxy to the shared broker that clients cannot get around: a client goes wherever the broker says
 * that it is, so every response is made to name the proxy.
 */
export async function proxyToKafka(cleanUp) {
  const { hostname, port } = new URL(`kafka://${brokerAddress()}`);
  const real = onWire(hostname, Number(port));

  let advertised: number | undefined;

  function rewrite(response: Buffer) {
    const at = response.indexOf(real);
    if (at < 0) return response;
    const parts = [
      response.subarray(0, at),
      onWire("127.0.0.1", advertised ?? proxy.port),
      response.subarray(at + real.length),
    ];
    const rewritten = Buffer.concat(parts);
    rewritten.writeInt32BE(rewritten.length - 4);
    return rewritten;
  }

  let losesAnswer: (request: Buffer) => boolean = () => false;
  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ port: Number(port), host: hostname, noDelay: true });
    let pending = Buffer.alloc(0);
    let doomed = false;
    client.on("data", (chunk) => {
      doomed ||= losesAnswer(chunk);
      broker.write(chunk);
    });
    broker.on("data", (chunk) => {
      if (doomed) return void client.destroy();
      pending = Buffer.concat([pending, chunk]);
      while (pending.length >= 4 && pending.length >= 4 + pending.readInt32BE()) {
        const size = 4 + pending.readInt32BE();
        client.write(rewrite(pending.subarray(0, size)));
        pending = pending.subarray(size);
      }
    });
    client.on("error", () => {}).on("close", () => broker.destroy());
    broker.on("error", () => {}).on("close", () => client.destroy());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const proxy = await startProxy(server.address().port);
  cleanUp(async () => {
    await proxy.close();
    server.close();
  });

  return {
    ...proxy,
    url: `kafka://127.0.0.1:${proxy.port}`,
    /** From now on responses place the broker at this port. */
    advertise: (other: number) => void (advertised = other),
    /** The broker gets a request that passes `test`, and the client a closed connection. */
    loseAnswers: (test) => void (losesAnswer = test),
  };
}
