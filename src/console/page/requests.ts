import { useEffect, useState } from "preact/hooks";

/** A request that failed. `status` is 0 if no answer came. */
export class Failure extends Error {
  readonly status: number;

  constructor(message: string, status: number) {
    super(message);
    this.status = status;
  }
}

/** The URL of one of the console's files or routes. The page's own URL may lack its last slash; the script's cannot. */
export function urlOf(path: string): string {
  return new URL(path, import.meta.url).href;
}

/** Rejects only with a Failure. */
export async function request<T>(path: string, init: RequestInit = {}): Promise<T> {
  const response = await fetch(urlOf(`api/${path}`), init).catch(() => {
    throw new Failure("The console does not answer. Is it still running, and are you still signed in?", 0);
  });
  const body = (await response.json().catch(() => undefined)) as { error?: string } | undefined;
  if (response.ok && body !== undefined) return body as T;
  throw new Failure(
    body?.error ?? `The response did not come from the console (HTTP ${response.status}).`,
    response.status,
  );
}

export function posting(body: object): RequestInit {
  return { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
}

export interface Resource<T> {
  /** While `isLoading`, this is still the answer to the request before. */
  readonly data: T | undefined;
  readonly failure: Failure | undefined;
  readonly isLoading: boolean;
}

interface Options {
  readonly init?: RequestInit;
  /** The request is repeated when this changes. */
  readonly version?: number | string;
  /** Milliseconds to wait first, in which a newer request replaces this one. */
  readonly delay?: number;
  /** The polling interval in milliseconds, counted from each response. */
  readonly every?: number;
}

/**
 * Fetches `path`, and cancels the request when it is no longer needed. With no `path` it makes no request.
 */
export function useResource<T>(path: string | undefined, options: Options = {}): Resource<T> {
  const { init, version, delay = 0, every } = options;
  const key = JSON.stringify([path, init?.body, version]);
  const [answer, setAnswer] = useState<{ key?: string; data?: T; failure?: Failure }>({});
  useEffect(() => {
    if (path === undefined) return;
    const stopper = new AbortController();
    const ask = async (): Promise<void> => {
      const outcome = await request<T>(path, { ...init, signal: stopper.signal }).then(
        (data) => ({ data }),
        (failure: unknown) => ({ failure: failure as Failure }),
      );
      if (stopper.signal.aborted) return;
      setAnswer({ key, ...outcome });
      if (every !== undefined) timer = setTimeout(() => void ask(), every);
    };
    let timer = setTimeout(() => void ask(), delay);
    return () => {
      clearTimeout(timer);
      stopper.abort();
    };
  }, [key]);
  const isCurrent = answer.key === key;
  return {
    data: answer.data,
    failure: isCurrent ? answer.failure : undefined,
    isLoading: !isCurrent && path !== undefined,
  };
}
