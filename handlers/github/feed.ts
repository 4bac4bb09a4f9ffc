import { mkdir, open } from "node:fs/promises";
import { service } from "postroom";

/** An activity feed, kept as lines in `.postroom/feed.log`. A real one would be a chat channel or a table. */
export const Feed = service(
  "feed",
  async () => {
    await mkdir(".postroom", { recursive: true });
    const file = await open(".postroom/feed.log", "a");
    return {
      post: (line: string): Promise<void> => file.appendFile(`${line}\n`),
      close: (): Promise<void> => file.close(),
    };
  },
  { close: (feed) => feed.close() },
);
