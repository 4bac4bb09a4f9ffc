import { expect, test } from "vitest";
import { expectToResume, RELEASES } from "../compatibility/releases.js";
import { until } from "../support/wait.js";
import { open, read } from "./reader.js";
import { brokerUrl, commit, createTopic, freshPlace, produce, removeTopics } from "./topics.js";

const bytes = (json) => (json?.base64 === undefined ? json : Buffer.from(json.base64, "base64"));

async function restoreTopic({ topic, settings, records }) {
  // Commits and parts point at offsets, which a new topic gives out from 0.
  expect(records.map(({ offset }) => offset)).toEqual([...records.keys()]);
  // With the broker's own limit, all of the records fit one batch.
  await createTopic(topic, 1, { ...settings, "max.message.bytes": 1_000_000 });
  const messages = records.map(({ timestamp, key, headers, value }) => ({
    timestamp,
    key: bytes(key),
    headers: Object.fromEntries(headers.map(([name, ...values]) => [name, values.map(bytes)])),
    value: bytes(value),
  }));
  if (messages.length > 0) await produce(topic, messages);
}

test.each(RELEASES)(
  "the records and commits that $version wrote are listed, handled, retried and replayed as they were then",
  async (release) => {
    const { group, topics } = release.json("kafka.json");
    await removeTopics(topics.map(({ topic }) => topic));
    await Promise.all(topics.map(restoreTopic));
    for (const { topic, commit: stored } of topics) {
      if (stored) await commit({ queue: topic, group }, stored.offset, stored.metadata);
    }
    await expectToResume(release, "kafka", `${brokerUrl()}?group=${group}`);
  },
);

test.for([
  ["small", 1],
  ["large", 20_000],
])(
  "a %s newer record on the queue's topic ends the worker and stays unread",
  async ([, length], { onTestFinished }) => {
    const place = freshPlace();
    const inFormat = (version) => [
      { value: version.padEnd(length), headers: { "postroom-format": version } },
    ];
    await createTopic(place.queue);
    await produce(place.queue, inFormat("1"));
    const reader = await read(place, onTestFinished);
    await reader.hasSettled(1);
    await produce(place.queue, inFormat("2"));
    await until("it fails or delivers", () => reader.failure ?? reader.seen.length > 1);
    expect(reader.seen).toEqual([1]);
    expect(reader.failure.message).toMatch(/offset 1 of partition 0 .* has format version 2.*Upgrade/);
    await reader.stop();
    expect(await reader.transport.depth(place.queue)).toEqual({ waiting: 1 });
  },
);

test("a header that would pass for a newer format cannot be sent", async ({ onTestFinished }) => {
  const place = freshPlace();
  const refusal = await open(place, onTestFinished).admission(place.queue);
  const inFormat = (version) => ({ body: "{}", key: null, headers: [["postroom-format", version]] });
  expect(refusal(inFormat("1"))).toBeUndefined();
  expect(refusal(inFormat("2"))).toMatch(/postroom-format is reserved/);
});
