import { createServer, type ServerResponse } from "node:http";
import { errorMessage } from "../base/describe-error.js";
import { listen } from "../base/listen.js";
import type { Health, Verdict } from "./health.js";
import type { Metrics } from "./metrics.js";

export interface ProbeServer {
  readonly port: number;
  close(): void;
}

/** Serves /healthz, /readyz and /metrics. */
export async function serveProbes(
  health: Health,
  metrics: Pick<Metrics, "contentType" | "scrape">,
  port: number,
  host?: string,
): Promise<ProbeServer> {
  const server = createServer((request, response) => {
    const path = request.url?.split("?")[0];
    if (path === "/healthz") {
      sendVerdict(response, health.liveness());
      return;
    }
    if (path === "/readyz") {
      sendVerdict(response, health.readiness());
      return;
    }
    if (path !== "/metrics") {
      send(response, 404, "text/plain", "Try /healthz, /readyz or /metrics.\n");
      return;
    }
    metrics.scrape().then(
      (text) => send(response, 200, metrics.contentType, text),
      (error: unknown) => send(response, 500, "text/plain", errorMessage(error)),
    );
  });
  return {
    port: await listen(server, port, host),
    close: () => server.close().closeAllConnections(),
  };
}

function sendVerdict(response: ServerResponse, verdict: Verdict): void {
  send(response, verdict.ok ? 200 : 503, "application/json", `${JSON.stringify(verdict)}\n`);
}

function send(response: ServerResponse, status: number, type: string, body: string): void {
  response.writeHead(status, { "content-type": type, "cache-control": "no-store" }).end(body);
}
