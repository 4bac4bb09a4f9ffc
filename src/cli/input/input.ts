import { randomUUID } from "node:crypto";
import { createReadStream, type Stats } from "node:fs";
import { type FileHandle, open, stat, unlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { printable } from "../../base/printable.js";
import { detectEncoding, namedEncoding, toUtf8 } from "./encoding.js";

const CHUNK_BYTES = 64 * 1024;

/** Piped input larger than this is spooled to a temporary file. */
const MEMORY_BYTES = 8 * 1024 * 1024;

/** Bytes that can be read more than once. */
interface Store {
  readonly size: number;
  read(): AsyncIterable<Buffer> | Iterable<Buffer>;
  close(): Promise<void>;
}

/** A file or a pipe that can be read any number of times, in bounded memory. The caller must close it. */
export class Input {
  /** For messages: the path, or "standard input". */
  readonly name: string;
  /** How many bytes of `size` the most recent pass has read. */
  position = 0;
  /** The encoding that the most recent pass detected. */
  encoding: string;
  readonly #store: Store;
  readonly #given: string | undefined;

  private constructor(name: string, store: Store, encoding: string | undefined) {
    this.name = name;
    this.encoding = encoding ?? "UTF-8";
    this.#store = store;
    this.#given = encoding;
  }

  /** `-` is standard input. `encoding` counts only if the bytes have no byte-order mark. */
  static async open(path: string, encoding?: string): Promise<Input> {
    const given = encoding === undefined ? undefined : namedEncoding(encoding);
    if (path === "-") return new Input("standard input", await spool(process.stdin), given);
    return new Input(printable(path), await openPath(path), given);
  }

  get size(): number {
    return this.#store.size;
  }

  /** The content from its start, as UTF-8 with no mark. What cannot be decoded is left invalid. */
  async *chunks(): AsyncGenerator<Buffer> {
    let convert: ReturnType<typeof toUtf8> | undefined;
    this.position = 0;
    for await (const chunk of this.#store.read()) {
      this.position += chunk.length;
      if (convert !== undefined) yield convert(chunk);
      else {
        const { name, markBytes } = detectEncoding(chunk, this.#given);
        this.encoding = name;
        convert = toUtf8(name);
        yield convert(chunk.subarray(markBytes));
      }
    }
    if (convert !== undefined) yield convert(undefined);
  }

  close(): Promise<void> {
    return this.#store.close();
  }
}

async function openPath(path: string): Promise<Store> {
  const name = printable(path);
  try {
    const stats = await stat(path);
    if (stats.isDirectory()) throw new Error("it is a folder");
    // Some systems give /dev/stdin as a socket, which cannot be opened by name.
    if (!stats.isFile()) return await spool(path === "/dev/stdin" ? process.stdin : createReadStream(path));
    const file = await open(path);
    return fileStore(file, await file.stat(), name);
  } catch (error) {
    const code = (error as NodeJS.ErrnoException).code;
    if (code === "ENOENT") throw new ConfigError(`There is no file ${name}. Check the path after --file.`);
    throw new ConfigError(`Cannot read ${name}: ${printable(errorMessage(error))}.`);
  }
}

function fileStore(file: FileHandle, { size, mtimeMs }: Stats, name: string): Store {
  return {
    size,
    close: () => file.close(),
    async *read() {
      for (let position = 0; position < size;) {
        const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, size - position));
        const { bytesRead } = await file.read(chunk, 0, chunk.length, position);
        // The second pass must read the same content that the first pass validated.
        const now = await file.stat();
        if (bytesRead === 0 || now.size !== size || now.mtimeMs !== mtimeMs) {
          throw new Error(
            `${name} changed while it was being read. Wait until it is complete, or use a copy.`,
          );
        }
        position += bytesRead;
        yield chunk.subarray(0, bytesRead);
      }
    },
  };
}

async function spool(stream: AsyncIterable<Buffer>): Promise<Store> {
  const held: Buffer[] = [];
  let size = 0;
  let file: FileHandle | undefined;
  try {
    for await (const chunk of stream) {
      held.push(chunk);
      size += chunk.length;
      if (size <= MEMORY_BYTES) continue;
      file ??= await namelessFile().catch(cannotSpool);
      await file.appendFile(Buffer.concat(held.splice(0))).catch(cannotSpool);
    }
  } catch (error) {
    await file?.close();
    throw error;
  }
  if (file !== undefined) return fileStore(file, await file.stat(), "The temporary file");
  const bytes = Buffer.concat(held);
  return {
    size,
    close: () => Promise.resolve(),
    *read() {
      for (let at = 0; at < size; at += CHUNK_BYTES) yield bytes.subarray(at, at + CHUNK_BYTES);
    },
  };
}

/** Creates an unlinked temporary file, so that no payloads are left on disk however the process ends. */
async function namelessFile(): Promise<FileHandle> {
  const path = join(tmpdir(), `postroom-${randomUUID()}`);
  const file = await open(path, "wx+", 0o600);
  await unlink(path);
  return file;
}

function cannotSpool(cause: unknown): never {
  throw new Error(
    `Cannot keep the piped input in ${tmpdir()} while it is checked. ` +
      "Set TMPDIR to a folder with enough space, or give --file a path",
    { cause },
  );
}
