import { it } from "vitest";
import { shortDrill } from "./short-drill.js";

it("a short drill on Redis loses and reorders nothing", () => shortDrill("bullmq"), 300_000);
