/** The reader's responses as a script's own call to fetch would get them. */

import { isOwn } from "../http/describe.ts";
import { nothing } from "../shared/async.ts";

/** Has the answer to a request obey its signal, and look like the platform's. */
export async function asFetch({ signal, url }: Request, answering: Promise<Response>): Promise<Response> {
  const response = await new Promise<Response>((resolve, reject) => {
    answering.then(resolve, reject);
    signal.addEventListener("abort", () => {
      reject(signal.reason);
      answering.then(({ body }) => body?.cancel()).catch(nothing);
    });
  });
  if (response.type !== "default") return response;
  // The script may change what it reads, so it must not get the store's own memory.
  const copying = new TransformStream<Uint8Array>({
    transform: (part, controller) => controller.enqueue(part.slice()),
  });
  const body = response.body?.pipeThrough(copying, { signal });
  return disguised(new Response(body, response), url, isOwn(url) ? "basic" : "cors");
}

/** Gives a constructed response the URL and type that a fetched one has. */
function disguised(response: Response, url: string, type: ResponseType): Response {
  return Object.defineProperties(response, {
    url: { value: url.split("#")[0] },
    type: { value: type },
    clone: { value: () => disguised(Response.prototype.clone.call(response), url, type) },
  });
}
