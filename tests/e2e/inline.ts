// Sends the request in argv[2] through the generated client, and prints the product or the problem.
import { Configuration, HostedApi, JobRequest, JobsApi, ProblemFromJSON, ResponseError } from "./sdmm-client";

declare const process: any;

const server = new Configuration({ basePath: process.env.SDMM_SERVER, accessToken: process.env.SDMM_API_KEY });

async function runJob(jobRequest: JobRequest) {
  const jobs = new JobsApi(server);
  let job = await jobs.submitJob({ jobRequest });
  while (!job.finishedAt) job = await jobs.getJob({ id: job.id, wait: 60 });
  return jobs.getResult({ id: job.id });
}

// Hosts `a`, appends `rows`, and multiplies by the text in `query`.
async function runQuery({ a, rows, query, top }: { a: string[][]; rows: string[][]; query: string; top?: number }) {
  const hosting = new HostedApi(server);
  const { id } = await hosting.hostMatrix({ hostRequest: { a } });
  let hosted = await hosting.writeRows({ id, rowsRequest: { a: rows } });
  while (hosted.status === "placing") hosted = await hosting.getHosted({ id, wait: 60 });
  return hosting.multiplyHosted({ id, body: new Blob([query]), top });
}

// Hosts `a`, removes some rows, and searches the rest.
async function runSearch({ a, metric, remove, search }: any) {
  const hosting = new HostedApi(server);
  const { id } = await hosting.hostMatrix({ hostRequest: { a, metric } });
  let hosted = await hosting.removeRows({ id, removalRequest: { rows: remove } });
  while (hosted.status === "placing") hosted = await hosting.getHosted({ id, wait: 60 });
  return hosting.searchHosted({ id, searchRequest: search });
}

async function answer(request: any) {
  try {
    return await (request.search ? runSearch : request.query ? runQuery : runJob)(request);
  } catch (error) {
    if (!(error instanceof ResponseError)) throw error;
    return ProblemFromJSON(await error.response.json());
  }
}

answer(JSON.parse(process.argv[2])).then((reply) => console.log(JSON.stringify(reply)));
