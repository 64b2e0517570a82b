import { release } from "./main.js";

export const describe = () => `the lazy part of ${release}`;
