// Answers as Netlify or Cloudflare Pages, with their own code.
//
// usage: node emulate.mjs PLATFORM NODE_MODULES
// Each line of input is {site, config, urls}. Each line of output is a list of {status, headers, body}.

import { createHash } from "node:crypto";
import http from "node:http";
import { createRequire } from "node:module";
import os from "node:os";
import readline from "node:readline";
import { setTimeout } from "node:timers/promises";

const [platform, modules] = process.argv.slice(2);
if (Object.values(os.networkInterfaces()).flat().some((address) => !address.internal)) {
  throw new Error("there is a network other than loopback");
}
// Standard output is for the answers alone.
const reply = process.stdout.write.bind(process.stdout);
process.stdout.write = process.stderr.write.bind(process.stderr);

const digest = (bytes) => createHash("sha256").update(bytes).digest("hex");

async function cloudflare({ site }) {
  const wrangler = createRequire(import.meta.url)(`${modules}/wrangler`);
  const log = new Proxy({}, { get: () => () => {} });
  const serve = await wrangler.unstable_generateASSETSBinding({ directory: site, log });
  return async (url) => {
    const response = await serve(url);
    const body = digest(Buffer.from(await response.arrayBuffer()));
    return { status: response.status, headers: Object.fromEntries(response.headers), body };
  };
}

// Below the range from which the rest of the script draws its ports.
let nextPort = 2000;

async function netlify({ site, config: configPath }) {
  const load = (name) => import(`${modules}/netlify-cli/dist/utils/${name}.js`);
  const [port, frameworkPort] = [nextPort++, nextPort++];
  const settings = { dist: site, port, frameworkPort, frameworkHost: "localhost" };
  const project = { config: {}, configPath, distDir: site, projectDir: site };
  const { startProxy } = await load("proxy");
  await (await load("static-server")).startStaticServer({ settings });
  await startProxy({ ...project, settings, disableEdgeFunctions: true, env: {}, siteInfo: {} });
  const matchRule = await (await load("rules-proxy")).createRewriter(project);
  const { parseHeaders, headersForPath } = await load("headers");
  const headerRules = await parseHeaders({ ...project, headersFiles: [`${site}/_headers`] });
  for (const rule of headerRules) {
    // Here /a/* would also match /ab. As documented, it matches /a and what is below it.
    rule.forRegExp = new RegExp(rule.forRegExp.source.replaceAll("\\/?(.*)", "(\\/.*)?"), "iu");
  }

  return async (text) => {
    const url = new URL(text);
    const [path, headers] = [url.pathname + url.search, { host: url.host, scheme: "https" }];
    const rule = await matchRule({ url: path, headers });
    if (/^https?:/.test(rule?.to ?? "") && !(rule.status >= 300 && rule.status < 400)) {
      // A rule that proxies is never followed.
      return { status: 0, headers: {}, body: "" };
    }
    const response = await new Promise((resolve, reject) => {
      http.get({ host: "127.0.0.1", port, path, headers }, resolve).on("error", reject);
    });
    // The proxy matches header rules against a rewritten path. The platform takes the one asked for.
    const { location } = response.headers;
    const fields = Object.entries(location ? { location } : headersForPath(headerRules, url.pathname));
    return {
      status: response.statusCode,
      headers: Object.fromEntries(fields.map(([name, value]) => [name.toLowerCase(), value])),
      body: digest(Buffer.concat(await response.toArray())),
    };
  };
}

for await (const line of readline.createInterface({ input: process.stdin })) {
  const job = JSON.parse(line);
  const answer = await { cloudflare, netlify }[platform](job);
  const answers = [];
  // One that never comes counts as a difference.
  const late = () => setTimeout(60_000, { status: 0, headers: {}, body: "" }, { ref: false });
  for (const url of job.urls) answers.push(await Promise.race([answer(url), late()]));
  reply(`${JSON.stringify(answers)}\n`);
}
process.exit(0);
