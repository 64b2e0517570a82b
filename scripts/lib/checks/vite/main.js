import { createApp } from "vue/dist/vue.esm-bundler.js";

// The check changes this line between builds, here and in lazy.js.
const release = "release 1";

createApp({ data: () => ({ release }), template: "<h1>This is {{ release }}</h1>" }).mount("#app");
window.loadLazily = async () => (await import("./lazy.js")).describe();
