/** The story's own analytics, which know nothing of crowdcache. */

addEventListener("load", () => {
  const ms = Math.round(performance.now());
  const state = document.getElementById("state");
  if (state) state.textContent = `loaded in ${(ms / 1000).toFixed(1)} s`;
  navigator.sendBeacon(`${document.body.dataset.controls}/surge/loaded?ms=${ms}`);
});

export {};
