{
  const { src, dataset } = document.currentScript;
  const check = async () => {
    try {
      const response = await fetch(src);
      const state = /^\/\/ state (\w+)/.exec(await response.text())?.[1];
      if (state && state !== dataset.state) return location.reload();
    } catch {
      // The server is not running. It may come back.
    }
    setTimeout(check, 300);
  };
  // A fragment that the page has fetched and inserted brings this script again.
  globalThis.kawipikoLive ??= check();
}
