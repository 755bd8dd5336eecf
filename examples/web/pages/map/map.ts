/** A mashup. Nothing in it knows of crowdcache, and Leaflet has its default options. */

import { leafletRasterLayer, PMTiles } from "pmtiles";
import { showStatus } from "../status.ts";

interface Station {
  name: string;
  at: [latitude: number, longitude: number];
  millimetres: number;
}

const thirdParty = "http://localhost:8001";

// WebKit may run a module before the style sheets have come, and those give the map its size.
await new Promise((resolve) => addEventListener("load", resolve));
const map = L.map("map").setView([20, 0], 2);

/** Resolves to the number of a layer's tiles that have a picture, once the first view has loaded. */
function addTiles(layer: L.GridLayer): Promise<number> {
  let loaded = 0;
  layer.on("tileload", () => loaded++).addTo(map);
  return new Promise((resolve) => layer.once("load", () => resolve(loaded)));
}

async function addStations(): Promise<number> {
  const stations: Station[] = await (await fetch(`${thirdParty}/api/stations`)).json();
  for (const { name, at, millimetres } of stations) {
    L.circleMarker(at, { radius: 5, color: "crimson" }).bindTooltip(`${name}: ${millimetres} mm`).addTo(map);
  }
  return stations.length;
}

const [land, rain, stations, fonts] = await Promise.all([
  addTiles(L.tileLayer(`${thirdParty}/tiles/{z}/{x}/{y}.png`)),
  addTiles(leafletRasterLayer(new PMTiles("/media/rain.pmtiles"), { maxNativeZoom: 3, opacity: 0.6 })),
  addStations(),
  document.fonts.load("1em Lora"),
]);
showStatus(`Loaded ${land} tiles of land, ${rain} of rain, ${stations} stations and ${fonts.length} font.`);
