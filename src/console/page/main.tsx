import { render } from "preact";
import { App } from "./app.js";
import { forgetToken } from "./address.js";
import { restoreTheme } from "./parts/theme-switch.js";

forgetToken();
restoreTheme();
render(<App />, document.getElementById("app") ?? document.body);
