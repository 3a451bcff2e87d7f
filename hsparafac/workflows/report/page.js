// Starts the page: the choice of the rank, printing, and the state that Back returns to.
const controls = all("input, select");
const composites = new Map();
// A page that was written again under the same name must not take the old one's state.
const signature = all(".composite script").map((script) => script.textContent.slice(0, 200) + script.textContent.length).join();
const isSwitch = (control) => control.type === "checkbox" || control.type === "radio";
let waitingState;

function saveState() {
  const values = controls.map((control) => (isSwitch(control) ? control.checked : control.value));
  try {
    history.replaceState({ signature, view, values }, "");
  } catch {
    // A preview in a mail program may have no history, and Safari limits how often it is changed.
  }
}

function saveStateSoon() {
  clearTimeout(waitingState);
  waitingState = setTimeout(saveState, 200);
}

function restoreState() {
  const state = history.state;
  if (state?.signature !== signature || state.values.length !== controls.length) return;
  Object.assign(view, state.view);
  controls.forEach((control, index) => (control[isSwitch(control) ? "checked" : "value"] = state.values[index]));
}

function showChosenRank() {
  const rank = document.querySelector("#ranks :checked")?.value;
  if (rank) for (const part of all("[data-rank]")) part.hidden = part.dataset.rank !== rank;
  const root = document.querySelector("[data-rank]:not([hidden]) > .composite");
  if (!root) return;
  if (!composites.has(root)) composites.set(root, new Composite(root, saveStateSoon));
  composites.get(root).draw();
}

// The section that the reader is looking at stays in its place, so that the ranks can be compared.
function switchRank() {
  const parts = () => all("[data-rank]:not([hidden]) > [data-part]");
  const index = parts().findIndex((part) => part.getBoundingClientRect().bottom > innerHeight / 2);
  const top = parts()[index]?.getBoundingClientRect().top;
  showChosenRank();
  if (index > 0 && scrollY > 0) scrollBy(0, parts()[index].getBoundingClientRect().top - top);
}

document.documentElement.classList.add("scripted");
restoreState();
showChosenRank();
addEventListener("pageshow", showChosenRank);
document.getElementById("ranks")?.addEventListener("change", switchRank);
for (const kind of ["change", "click", "pointerup", "keyup"]) addEventListener(kind, saveState);
for (const button of all(".save-svg")) button.addEventListener("click", () => saveChart(button.closest("figure")));

let openedForPrinting = [];
addEventListener("beforeprint", () => {
  openedForPrinting = all("details:not([open])");
  for (const details of openedForPrinting) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of openedForPrinting) details.open = false;
});
