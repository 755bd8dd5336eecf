/** An HLS player. Nothing in it knows of crowdcache. */

import Hls from "hls.js";
import { showStatus } from "../status.ts";

const video = document.querySelector("video") as HTMLVideoElement;
const hls = new Hls();
const buffered = new Promise((resolve) => hls.once(Hls.Events.BUFFERED_TO_END, resolve));
hls.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && showStatus(`The video has failed: ${details}.`));
hls.loadSource("/media/video.m3u8");
hls.attachMedia(video);

await Promise.all([video.play(), buffered]);
showStatus(`Loaded ${Math.round(video.duration)} s of video, ${video.videoWidth} pixels wide.`);
