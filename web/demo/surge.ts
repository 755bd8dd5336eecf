/** The page that compares a newcomer at a busy site with one at the same site behind crowdcache. */

interface Side {
  sent: number;
  loadMs: number;
}

interface State {
  sharing: number;
  plain: Side;
  front: Side;
}

const pollMs = 200;

function find<T extends HTMLElement>(selector: string): T {
  const element = document.querySelector<T>(selector);
  if (!element) throw new Error(`the page has no ${selector}`);
  return element;
}

const button = find<HTMLButtonElement>("#race");
let raced = false;

function showSide(id: string, { sent, loadMs }: Side, mostSent: number): void {
  find(`#${id} .waited`).textContent = loadMs ? `${(loadMs / 1000).toFixed(1)} s` : "…";
  find(`#${id} .sent`).textContent = `${Math.round(sent / 1000)} KB`;
  find<HTMLProgressElement>(`#${id} progress`).value = sent / mostSent;
}

function show({ sharing, plain, front }: State): void {
  button.disabled = sharing === 0;
  const visitors = sharing === 1 ? "1 visitor has" : `${sharing} visitors have`;
  find("#sharing").textContent = `${sharing ? visitors : "Nobody has"} the story${sharing ? "." : " yet."}`;
  if (!raced) return;
  const mostSent = Math.max(plain.sent, front.sent, 1);
  showSide("plain", plain, mostSent);
  showSide("front", front, mostSent);
}

async function poll(): Promise<void> {
  const response = await fetch("/surge/state").catch(() => undefined);
  if (!response) {
    find("#sharing").textContent = "The demo has stopped.";
    return;
  }
  show(await response.json());
  setTimeout(poll, pollMs);
}

button.onclick = async () => {
  const answer = fetch("/surge/race", { method: "POST" });
  raced = true;
  find("#raced").textContent = await (await answer).text();
};

void poll();

export {};
