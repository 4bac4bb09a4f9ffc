import { useEffect, useRef, useState } from "preact/hooks";
import type { Job, JobRequest } from "../../protocol.js";
import { type Failure, posting, request } from "../requests.js";

export interface JobControl {
  readonly job: Job | undefined;
  readonly failure: Failure | undefined;
  /** From `start` until the job ends. */
  readonly isBusy: boolean;
  readonly start: (wanted: JobRequest) => void;
  readonly stop: () => void;
  /** Stops following the job, and stops a dry run too. A replay or a discard goes on. */
  readonly forget: () => void;
}

const POLL_MS = 200;

export function stopJob({ id }: Job): Promise<Job> {
  return request<Job>(`jobs/${id}/stop`, posting({}));
}

/** Starts a job on the server and follows it. */
export function useJob(): JobControl {
  const [state, setState] = useState<{ job?: Job | undefined; failure?: Failure; isBusy?: boolean }>({});
  const following = useRef<object>(undefined);
  const forget = (): void => {
    following.current = undefined;
    setState({});
  };
  useEffect(() => forget, []);

  const follow = async (wanted: JobRequest): Promise<void> => {
    following.current = wanted;
    setState({ isBusy: true });
    let job: Job | undefined;
    for (let isBusy = true; isBusy;) {
      let failure: Failure | undefined;
      try {
        job = await (job ? request<Job>(`jobs/${job.id}`) : request<Job>("jobs", posting(wanted)));
      } catch (error) {
        failure = error as Failure;
      }
      if (following.current !== wanted) {
        // Errors are ignored: the dialog is gone, and a dry run ends by itself.
        if (job?.kind === "dry-run") await stopJob(job).catch(() => undefined);
        return;
      }
      // A lost connection does not end the job, so the polling goes on.
      isBusy = job?.state === "running" && failure?.status !== 410;
      setState({ job, isBusy, ...(failure && { failure }) });
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    }
  };

  const stop = (): void => {
    if (state.job)
      stopJob(state.job).catch((failure: unknown) =>
        setState((now) => ({ ...now, failure: failure as Failure })),
      );
  };
  const { job, failure, isBusy = false } = state;
  return { job, failure, isBusy, start: (wanted) => void follow(wanted), stop, forget };
}
