// Lists the sections of the manual that hold every word of the query. See search.py.

function score(section, words) {
  const title = section.title.toLowerCase();
  const text = section.text.toLowerCase();
  let total = 0;
  for (const word of words) {
    const count = text.split(word).length - 1;
    if (!count && !title.includes(word)) return 0;
    total += Math.log(1 + count) + (title.includes(word) ? 4 : 0);
  }
  return section.location.startsWith("api/") ? total / 2 : total;
}

function excerpt(text, word) {
  const from = Math.max(0, text.toLowerCase().indexOf(word) - 80);
  return (from ? "… " : "") + text.slice(from, from + 240) + " …";
}

function startSearch(entries) {
  const box = document.getElementById("mkdocs-search-query");
  const list = document.getElementById("mkdocs-search-results");
  // An entry with no anchor is a whole page, whose sections are all listed too.
  const titles = new Map(entries.map((entry) => [entry.location, entry.title]));
  const sections = entries.filter((entry) => entry.location.includes("#"));

  function article(section, word) {
    const item = document.createElement("article");
    const link = item.appendChild(document.createElement("h3")).appendChild(document.createElement("a"));
    const page = titles.get(section.location.split("#")[0]);
    link.href = `${base_url}/${section.location}`;
    link.textContent = page === section.title ? page : `${page}: ${section.title}`;
    item.appendChild(document.createElement("p")).textContent = excerpt(section.text, word);
    return item;
  }

  function show() {
    const words = box.value.toLowerCase().split(/\s+/).filter(Boolean);
    const found = sections
      .map((section) => [score(section, words), section])
      .filter(([points]) => points > 0)
      .sort((a, b) => b[0] - a[0])
      .map(([, section]) => article(section, words[0]));
    list.replaceChildren(...(found.length || !words.length ? found.slice(0, 40) : ["No results found"]));
  }

  box.value = new URLSearchParams(location.search).get("q") || "";
  box.addEventListener("input", show);
  show();
}

if (document.getElementById("mkdocs-search-query")) {
  document.body.appendChild(document.createElement("script")).src = `${base_url}/search/index.js`;
}
