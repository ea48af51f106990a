// Submits the job request in argv[2] through the generated client, and prints the product or the problem.
import { Configuration, JobsApi, Problem, ProblemFromJSON, Product, ResponseError } from "./sdmm-client";

declare const process: any;

async function multiply(): Promise<Product | Problem> {
  const { SDMM_SERVER: basePath, SDMM_API_KEY: accessToken } = process.env;
  const jobs = new JobsApi(new Configuration({ basePath, accessToken }));
  try {
    let job = await jobs.submitJob({ jobRequest: JSON.parse(process.argv[2]) });
    while (!job.finishedAt) job = await jobs.getJob({ id: job.id, wait: 60 });
    return await jobs.getResult({ id: job.id });
  } catch (error) {
    if (!(error instanceof ResponseError)) throw error;
    return ProblemFromJSON(await error.response.json());
  }
}

multiply().then((reply) => console.log(JSON.stringify(reply)));
