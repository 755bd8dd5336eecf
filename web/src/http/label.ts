/** Statuses whose responses have no body. */
export const isBodiless = (status: number): boolean => [204, 205, 304].includes(status);

/** Adds Cache-Status to a response that the reader `made`, or to a copy of the origin's, where one can stand in for it. */
export function labelled(response: Response, cacheStatus: string, made: boolean): Response {
  if (response.status < 200 || response.redirected) return response;
  const result = made ? response : new Response(isBodiless(response.status) ? null : response.body, response);
  result.headers.append("cache-status", cacheStatus);
  return result;
}
