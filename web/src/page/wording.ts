import type { Wording } from "./options.ts";

export const usualWording = (uploadMb: number): Wording => ({
  title: "Share with other visitors?",
  text:
    "To keep this site fast, your browser can swap its public pages and files with other visitors. " +
    "They will see your IP address, and which of those you open or point at, but not your cookies. " +
    `You upload at most ${uploadMb} MB a day.`,
  accept: "Share",
  decline: "No thanks",
  on: "Sharing is on",
  off: "Sharing is off",
});
