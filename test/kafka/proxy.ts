import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Writer } from "../../src/transports/kafka/client/wire.js";
import { startProxy } from "../conformance/proxy.js";
import { brokerAddress } from "./topics.js";

/** The keys of the requests that tests interfere with. */
export const API = {
  Produce: 0,
  Fetch: 1,
  ListOffsets: 2,
  Metadata: 3,
  OffsetCommit: 8,
  OffsetFetch: 9,
  FindCoordinator: 10,
  JoinGroup: 11,
  Heartbeat: 12,
  SyncGroup: 14,
  ApiVersions: 18,
  InitProducerId: 22,
  OffsetForLeaderEpoch: 23,
  DescribeConfigs: 32,
};

/** Calls `each` with every whole request or response, without its length. */
function onFrames(socket, each) {
  let pending = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 4 && pending.length >= 4 + pending.readInt32BE()) {
      const frame = pending.subarray(4, 4 + pending.readInt32BE());
      pending = pending.subarray(4 + frame.length);
      each(frame);
    }
  });
}

const framed = (frame: Buffer) => new Writer().bytes(frame).buffer;

/**
 * A proxy to the shared broker that clients cannot get around: a client goes wherever the broker says
 * that it is, so every response is made to name the proxy.
 */
export async function proxyToKafka(cleanUp) {
  const { hostname, port } = new URL(`kafka://${brokerAddress()}`);
  let advertised: number | undefined;

  function readdress(response: Buffer) {
    for (const flexible of [false, true]) {
      const real = new Writer(flexible).string(hostname).int32(Number(port)).buffer;
      const at = response.indexOf(real);
      if (at < 0) continue;
      const own = new Writer(flexible).string("127.0.0.1").int32(advertised ?? proxy.port).buffer;
      return Buffer.concat([response.subarray(0, at), own, response.subarray(at + real.length)]);
    }
    return response;
  }

  let losesAnswer: (request) => boolean = () => false;
  const edits = new Map();
  const requests = [];
  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ port: Number(port), host: hostname, noDelay: true });
    // A broker answers a connection's requests in order.
    const unanswered = [];
    let doomed = false;
    onFrames(client, (frame) => {
      const body = frame.subarray(10 + Math.max(0, frame.readInt16BE(8)));
      const [key, version] = [frame.readInt16BE(0), frame.readInt16BE(2)];
      const request = { key, version, body, connection: client, at: performance.now() };
      doomed ||= losesAnswer(request);
      requests.push(request);
      unanswered.push(request);
      broker.write(framed(frame));
    });
    onFrames(broker, (frame) => {
      if (doomed) return void client.destroy();
      const request = unanswered.shift();
      const body = readdress(frame.subarray(4));
      const edited = edits.get(request.key)?.(body, request);
      client.write(framed(Buffer.concat([frame.subarray(0, 4), Buffer.isBuffer(edited) ? edited : body])));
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
    /** Every request so far. */
    requests,
    /** From now on responses place the broker at this port. */
    advertise: (other: number) => void (advertised = other),
    /** The broker gets a request that passes `test`, and the client a closed connection. */
    loseAnswers: (test) => void (losesAnswer = test),
    /** `edit(body, request)` changes the body of each response of this kind in place, or returns another. */
    edit: (key: number, edit) => void edits.set(key, edit),
  };
}
