import { it } from "vitest";
import { shortDrill } from "./short-drill.js";

it("a short drill on PostgreSQL loses and reorders nothing", () => shortDrill("postgres"), 300_000);
