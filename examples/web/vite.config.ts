import { defineConfig, type UserConfig } from "vite";

const pages: UserConfig["build"] = {
  emptyOutDir: true,
  chunkSizeWarningLimit: 1000,
  rolldownOptions: {
    input: {
      home: "pages/index.html",
      map: "pages/map/index.html",
      video: "pages/video/index.html",
      app: "pages/app/index.html",
    },
    // The app's service worker names these, so they have no hash. It sees pdf.js's worker only within its own folder.
    output: {
      entryFileNames: "assets/[name].js",
      chunkFileNames: "assets/[name].js",
      assetFileNames: ({ names }) => (names[0]?.endsWith(".mjs") ? "app/[name][extname]" : "assets/[name][extname]"),
    },
  },
};

/** A worker that imports scripts cannot be a module. */
const worker: UserConfig["build"] = {
  emptyOutDir: false,
  rolldownOptions: { input: "pages/app/sw.ts", output: { format: "iife", entryFileNames: "app/sw.js" } },
};

export default defineConfig(({ mode }) => ({
  root: "pages",
  define: { REVISION: JSON.stringify(String(Date.now())) },
  build: { outDir: "../dist", ...(mode === "worker" ? worker : pages) },
}));
