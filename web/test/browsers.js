// One page in each kind of browser, with `goto(url)` and `evaluate(function or expression)`.

import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { eventually } from "./rig.js";

export const chromium = async (rig) => (await rig.context()).newPage();

const overWebDriver = (navigate, execute) => ({
  goto: (url) => navigate({ url }),
  evaluate: (run) => execute({ script: typeof run === "string" ? `return ${run}` : `return (${run})()`, args: [] }),
});

/** Firefox's own driver, Marionette, takes WebDriver's commands as JSON with its length before it. */
export async function firefox(rig, prefs = {}) {
  const profile = mkdtempSync(join(rig.folder, "firefox"));
  const lines = Object.entries({ ...prefs, "marionette.port": 0 }).map(
    ([name, value]) => `user_pref("${name}", ${value});\n`,
  );
  writeFileSync(join(profile, "user.js"), lines.join(""));
  const args = ["--headless", "--no-remote", "--marionette", "--profile", profile];
  rig.spawn(process.env.FIREFOX, args, { env: { ...process.env, HOME: profile }, killSignal: "SIGTERM" });
  const portFile = join(profile, "MarionetteActivePort");
  const port = await eventually("Firefox listens", () => existsSync(portFile) && Number(readFileSync(portFile)));

  const socket = connect(port, "127.0.0.1");
  rig.defer(() => socket.destroy());
  let unread = Buffer.alloc(0);
  socket.on("data", (data) => (unread = Buffer.concat([unread, data])));
  const receive = async () => {
    for (;;) {
      const start = unread.indexOf(":") + 1;
      const end = start + Number.parseInt(unread.toString("latin1", 0, start), 10);
      if (unread.length >= end) {
        const message = JSON.parse(unread.subarray(start, end));
        unread = unread.subarray(end);
        return message;
      }
      await once(socket, "data");
    }
  };
  const command = (name) => async (parameters) => {
    const text = JSON.stringify([0, 1, `WebDriver:${name}`, parameters]);
    socket.write(`${Buffer.byteLength(text)}:${text}`);
    const [, , error, result] = await receive();
    if (error) throw new Error(error.message);
    return result?.value;
  };
  await receive();
  await command("NewSession")({ timeouts: { pageLoad: 30_000 } });
  return overWebDriver(command("Navigate"), command("ExecuteScript"));
}

/** WebKitGTK has no headless mode, so it gets a display of its own. */
export async function webkit(rig) {
  const home = mkdtempSync(join(rig.folder, "webkit"));
  const display = rig.spawn("Xvfb", ["-displayfd", "1", "-nolisten", "tcp"], { killSignal: "SIGTERM" });
  const number = await eventually("there is a display", () => display.output.match(/^\d+$/m)?.[0]);
  const port = 4444; // The test's network is its own.
  rig.spawn("WebKitWebDriver", [`--port=${port}`], { env: { ...process.env, HOME: home, DISPLAY: `:${number}` } });

  const call = async (path, parameters, method = "POST") => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method, body: JSON.stringify(parameters) });
    const { value } = await response.json();
    if (!response.ok) throw new Error(value.message);
    return value;
  };
  await eventually("the driver listens", () => call("/status", undefined, "GET").catch(() => false));
  const { sessionId } = await call("/session", { capabilities: {} });
  rig.defer(() => call(`/session/${sessionId}`, undefined, "DELETE"));
  const command = (path) => (parameters) => call(`/session/${sessionId}/${path}`, parameters);
  return overWebDriver(command("url"), command("execute/sync"));
}
