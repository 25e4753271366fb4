// Gets the API's documents from the daemon or, in a report, from what is embedded.

import { useEffect, useLayoutEffect, useState } from "./libraries.js";
import { answerFromReport, report } from "./report.js";

export const STATE_SECONDS = 2; // between two requests for the state
const RETRY_SECONDS = 3;
const STATE_TIMEOUT_SECONDS = 8;
const QUESTION_TIMEOUT_SECONDS = 45; // the daemon gives up a little earlier, and says why
const QUESTIONS = ["series", "explanation", "likeness", "top"];
const REFRESH_EVENT = "refresh";
export const UNAUTHORIZED_EVENT = "unauthorized";

export const withoutEmpty = (fields) => Object.fromEntries(Object.entries(fields).filter(([, value]) => value));

// An error has the daemon's words and its `status`, which is 0 if there was no answer.
export async function request(path, parameters = {}, { method = "GET", signal, headers } = {}) {
  if (report) return answerFromReport(path, withoutEmpty(parameters));
  const query = method === "GET" ? String(new URLSearchParams(withoutEmpty(parameters))) : "";
  const seconds = QUESTIONS.includes(path) || method !== "GET" ? QUESTION_TIMEOUT_SECONDS : STATE_TIMEOUT_SECONDS;
  const aborter = new AbortController();
  const timer = setTimeout(() => aborter.abort(), seconds * 1000);
  signal?.addEventListener("abort", () => aborter.abort(), { signal: aborter.signal });
  let response, text;
  try {
    const body = method === "POST" ? JSON.stringify(withoutEmpty(parameters)) : undefined;
    response = await fetch(`api/${path}${query && `?${query}`}`, { method, headers, body, signal: aborter.signal });
    text = await response.text();
  } catch {
    response = null;
  }
  clearTimeout(timer);
  aborter.abort();
  const type = response?.headers.get("Content-Type") ?? "";
  if (response?.ok) return type.includes("json") ? JSON.parse(text) : text;
  if (response?.status === 401) dispatchEvent(new Event(UNAUTHORIZED_EVENT));
  const isFromDaemon = type.startsWith("text/plain") && ![502, 504].includes(response.status);
  const message = isFromDaemon ? text.trim().replace(/; \/api\/\w+ lists them$/, "") : "the daemon does not answer";
  throw Object.assign(new Error(message), { status: isFromDaemon ? response.status : 0 });
}

// Makes a change, and then has every document asked for again.
export async function change(method, path, parameters, headers) {
  const answer = await request(path, parameters, { method, headers });
  dispatchEvent(new Event(REFRESH_EVENT));
  return answer;
}

// Keeps a document up to date: every `seconds` if that is given, and soon after a failure. A null `path` asks nothing.
// While other parameters are being asked for, the last `data` stays, and `isCurrent` is false.
export function useDocument(path, parameters = {}, seconds = null) {
  const key = JSON.stringify([path, withoutEmpty(parameters)]);
  const [answer, setAnswer] = useState({});
  const [failure, setFailure] = useState(null);
  useEffect(() => {
    const [wanted, asked] = JSON.parse(key);
    if (!wanted) return;
    let timer, aborter;
    const ask = async () => {
      clearTimeout(timer);
      aborter?.abort();
      aborter = new AbortController();
      const { signal } = aborter;
      let wait = seconds;
      try {
        const data = await request(wanted, asked, { signal });
        if (signal.aborted) return;
        setAnswer({ key, data, received: Date.now() / 1000 });
        setFailure(null);
      } catch (error) {
        if (signal.aborted) return;
        setFailure({ key, error });
        wait = [400, 401, 403, 422].includes(error.status) ? null : RETRY_SECONDS;
      }
      if (wait && !report) timer = setTimeout(ask, wait * 1000);
    };
    ask();
    addEventListener(REFRESH_EVENT, ask);
    return () => {
      removeEventListener(REFRESH_EVENT, ask);
      clearTimeout(timer);
      aborter.abort();
    };
  }, [key, seconds]);
  useKeptFocus();
  const error = failure?.key === key ? failure.error : null;
  return { data: answer.data, received: answer.received, isCurrent: answer.key === key, error };
}

// An element loses the focus when its row moves, so it gets it back. If it is gone, its card or the view takes it.
function useKeptFocus() {
  const focused = document.activeElement;
  const candidates = [focused, focused?.closest(".card"), focused?.closest("main")];
  useLayoutEffect(() => {
    if (document.activeElement === document.body)
      candidates.find((each) => each?.isConnected)?.focus({ preventScroll: true });
  });
}
