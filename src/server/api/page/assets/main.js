// Signing in and out, and choosing the view that the URL's fragment names.

import { forgetKey, hasKey, session, signIn } from "./api.js";
import { failure, patch } from "./dom.js";
import { showHosted } from "./hosted.js";
import { showJob } from "./job.js";
import { showJobs } from "./jobs.js";
import { showPlanner } from "./planner.js";
import { showPool } from "./pool.js";

const find = (selector) => document.querySelector(selector);
const [view, form, keyField] = ["#view", "#sign-in", "#key"].map(find);

let shown = new AbortController();

function chosenView() {
  const id = location.hash.match(/^#\/jobs\/([\w-]+)$/)?.[1];
  if (id) return { section: "#/jobs", title: `Job ${id}`, show: (root, signal) => showJob(root, signal, id) };
  if (location.hash === "#/hosted") return { section: "#/hosted", title: "Hosted", show: showHosted };
  if (location.hash === "#/pool") return { section: "#/pool", title: "Pool", show: showPool };
  if (location.hash === "#/planner") return { section: "#/planner", title: "Planner", show: showPlanner };
  return { section: "#/jobs", title: "Jobs", show: showJobs };
}

function route() {
  shown.abort();
  shown = new AbortController();
  view.replaceChildren();
  form.hidden = hasKey();
  find("nav").hidden = find("#sign-out").hidden = !hasKey();
  if (!hasKey()) {
    document.title = "Sign in · sdmm";
    return keyField.focus();
  }
  const { section, title, show } = chosenView();
  document.title = `${title} · sdmm`;
  for (const link of find("nav").children) link.ariaCurrent = link.hash === section ? "page" : null;
  show(view, shown.signal);
  find("main").focus({ preventScroll: true });
  scrollTo(0, 0);
}

function signOut(reason) {
  forgetKey();
  patch(find("#refusal"), reason && failure(reason));
  route();
}

form.onsubmit = async (event) => {
  event.preventDefault();
  try {
    await signIn(keyField.value.trim());
  } catch (error) {
    return patch(find("#refusal"), failure(error.message));
  }
  form.reset();
  route();
};
find("#sign-out").onclick = () => signOut();
session.addEventListener("refused", (event) => signOut(event.detail));
addEventListener("hashchange", route);
route();
