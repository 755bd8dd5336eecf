/** Statuses whose responses have no body. */
export const isBodiless = (status: number): boolean => [204, 205, 304].includes(status);

/** Adds Cache-Status to the origin's response, where a copy can stand in for it. */
export function labelled(response: Response, cacheStatus: string): Response {
  if (!cacheStatus || response.status < 200 || response.redirected) return response;
  const headers = new Headers(response.headers);
  headers.append("cache-status", cacheStatus);
  const body = isBodiless(response.status) ? null : response.body;
  return new Response(body, { status: response.status, statusText: response.statusText, headers });
}
