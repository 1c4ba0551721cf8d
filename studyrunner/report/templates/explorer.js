const form = document.getElementById("explorer");
const data = JSON.parse(document.getElementById("explorer-data").textContent);
const { effect, group, from, to, answer } = form.elements;
function show() {
  const cells = data.cells[group.selectedIndex][effect.selectedIndex];
  const single = effect.value === "Direct";
  const cell = cells[single ? to.selectedIndex : from.selectedIndex * data.places.length + to.selectedIndex];
  from.parentNode.hidden = single;
  to.previousElementSibling.textContent = `${single ? "At" : "To"} ${data.word}`;
  answer.value = typeof cell === "string" ? cell : `Not estimable, because ${data.reasons[cell]}.`;
}
form.addEventListener("change", show);
// On Back, a browser puts the menus as they were after this script has run, and sends no change event.
addEventListener("pageshow", show);
form.parentNode.hidden = false;
show();
