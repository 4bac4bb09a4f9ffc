import { it } from "vitest";
import { shortDrill } from "./short-drill.js";

it("a short drill on Kafka loses and reorders nothing", () => shortDrill("kafka"), 300_000);
