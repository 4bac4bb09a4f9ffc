// The reference in docs/cli.md is the program's own help. `npm run api` rewrites it.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import { ROOT } from "../support/cli.js";

const withChildren = (command) => [command, ...command.commands.flatMap(withChildren)];
const nameOf = (command) => (command.parent ? `${nameOf(command.parent)} ${command.name()}` : "postroom");
const commands = withChildren(createProgram());

function helpOf(command) {
  let help = "";
  command
    .configureHelp({ helpWidth: 110 })
    .configureOutput({ writeOut: (text) => (help += text), getOutHasColors: () => false })
    .outputHelp();
  return help.replace(/^ +-h, --help.*\n/m, "").replace("Options:\n\n", "");
}

test.each(commands.map((command) => [nameOf(command), command]))("%s --help has an example", (name, command) => {
  expect(helpOf(command)).toMatch(new RegExp(`Examples?:\\n[^]*${name} ?`));
});

test("the manual lists exactly the commands and flags that there are", async () => {
  const page = join(ROOT, "docs/cli.md");
  const [introduction] = readFileSync(page, "utf8").split("## Commands\n");
  const sections = commands
    .filter((command) => command.commands.length === 0)
    .map((command) => `\n### ${nameOf(command)}\n\n\`\`\`text\n${helpOf(command)}\`\`\`\n`);
  await expect(`${introduction}## Commands\n${sections.join("")}`).toMatchFileSnapshot(page);
});
