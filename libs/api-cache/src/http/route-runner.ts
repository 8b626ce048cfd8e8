import { type ArgumentsHost, GoneException } from '@nestjs/common';
import type { AbstractHttpAdapter } from '@nestjs/core';
import { ApiCacheError, describeError } from '../api-cache.error.js';
import { inContext } from '../cache/call-context.js';
import type { Engine } from '../cache/engine.js';
import type { Memo } from '../cache/memo.js';
import { judge, keyFailure } from '../cache/results.js';
import type { Computed, Slot } from '../cache/slot.js';
import { contextFor, type NestInternals, type Pipeline } from '../nest/internals.js';
import type { Schedule } from '../options/handler-settings.js';
import type { RecordedCall, ReplayHandler } from '../schedule/replay-handler.js';
import type { Scheduler } from '../schedule/scheduler.js';
import { Upkeep } from '../schedule/upkeep.js';
import { holds } from '../options/schema.js';
import { throwIfFailed } from './failed-run.js';
import { type Exchange, type Platform, type Request, type Response, setFields } from './platform.js';
import { ResponseCapture } from './response-capture.js';
import { type KeyedRequest, type KnownKey, RouteKeys } from './route-key.js';
import type { RoutePlan } from './route-plan.js';
import type { RecordedRequest } from './route-recording.js';

const REPLAY = Symbol.for('nestjs-api-cache.replay');

/** Whether a handler is running in the background, for a tick or a revalidation, rather than for a waiting client. */
export function isApiCacheReplay(context: ArgumentsHost): boolean {
  return context.getType() === 'http' && REPLAY in context.getArgByIndex<object>(0);
}

export interface HttpRuntime {
  engine: Engine;
  scheduler: Scheduler;
  nest: NestInternals;
  adapter: AbstractHttpAdapter;
  platform: Platform;
  knownKeys: Memo<KnownKey>;
}

/** Runs one route and captures its response: for a client, as a client that has been answered, or from a row. */
export class RouteRunner implements ReplayHandler {
  readonly id: string;
  readonly name: string;
  readonly className: string;
  readonly methodName: string;
  readonly signature: string;
  readonly schedule: Schedule;
  readonly keys: RouteKeys;
  readonly upkeep: Upkeep;
  private pipeline?: Pipeline;

  constructor(
    private readonly plan: RoutePlan,
    private readonly runtime: HttpRuntime,
  ) {
    const { engine, scheduler, platform } = runtime;
    ({
      id: this.id,
      name: this.name,
      methodName: this.methodName,
      signature: this.signature,
      schedule: this.schedule,
    } = plan);
    this.className = plan.component.type.name;
    this.keys = new RouteKeys(plan, engine.settings, platform, runtime.knownKeys);
    this.upkeep = new Upkeep(scheduler, this, plan.schedule.cron !== undefined && !plan.bypass);
    this.upkeep.checkTtl(plan.makers.usual.expiry);
  }

  /** `run` is the rest of the route, writing to the exchange's response. */
  async capture(keyed: KeyedRequest, exchange: Exchange, run: () => Promise<unknown>): Promise<Computed<unknown>> {
    const { plan, upkeep } = this;
    const { engine, platform } = this.runtime;
    const { slot, digest, caller, args } = keyed;
    const keysCredentials = !plan.shared && (caller.by === 'credentials' || caller.by === 'nobody');
    const capture = new ResponseCapture(platform, exchange, {
      declared: plan.declaredHeaders,
      inKey: (header) =>
        plan.vary.includes(header) || header === 'host' || (keysCredentials && engine.settings.secrets.names(header)),
      keepValue: keyed.reshaped ? engine.regions.typed : undefined,
    });
    const value = await withMethod(exchange.req, keyed.method, run);
    try {
      if (plan.checksParams) {
        await this.keys.confirm(keyed, contextFor(plan.component, plan.methodName, exchange.req, exchange.res));
      }
    } catch (error) {
      return { value, ttl: 0, skip: keyFailure(slot.meter, engine.reporter, error) };
    }
    return judge(slot, engine.reporter, value, {
      unless: () => holds(plan.unless?.(value, ...args), 'unless'),
      ttl: () => upkeep.ttlOf(slot.expiry, value, digest),
      content: () => capture.finish(value),
    });
  }

  /** As the caller of a live request, whose own response is left alone. `answered` says that the caller has gone. */
  recompute(keyed: KeyedRequest, res: Response, answered: boolean): Promise<Computed<unknown>> {
    const exchange = this.runtime.platform.detach({ req: keyed.req, res });
    if (answered) Object.assign(exchange.req, { [REPLAY]: true });
    return this.runDetached(keyed, exchange);
  }

  locate({ digest, region, tags }: RecordedCall): Slot {
    const { makers } = this.plan;
    return makers.forRecording(region).ownSlot(digest, makers.recordedTags(tags));
  }

  async replay(recorded: RecordedCall): Promise<Computed<unknown>> {
    const { engine, platform } = this.runtime;
    const { settings, regions } = engine;
    const {
      params,
      query,
      body,
      rawBody,
      hosts,
      context = null,
      caller,
      reshaped = false,
      ...line
    } = regions.typed.deserialize(recorded.call) as RecordedRequest;
    const exchange = await platform.rebuild(this, line);
    const { req, res } = exchange;
    Object.assign(setFields(req, { query }), { params, body, rawBody, hosts, [REPLAY]: true });

    return inContext(settings, context, async () => {
      if (caller !== undefined) {
        req.user = await settings.resolveUser?.(caller);
        if (req.user === undefined || req.user === null) throw new GoneException('resolveUser found no such user.');
        if (req.raw) req.raw.user = req.user;
      }
      const key = async (): Promise<unknown> =>
        this.keys.of(contextFor(this.plan.component, this.methodName, req, res), req, context, reshaped);
      const keyed = (await key().catch((error: unknown) => describeError(error))) as KeyedRequest | string;
      if (typeof keyed === 'string' || keyed.digest !== recorded.digest)
        throw mismatch(typeof keyed === 'string' ? keyed : 'its key differs');
      return this.runDetached(keyed, exchange);
    });
  }

  private async runDetached(keyed: KeyedRequest, { req, res }: Exchange): Promise<Computed<unknown>> {
    const { nest, adapter } = this.runtime;
    const { component, methodName } = this.plan;
    const pipeline =
      this.pipeline ?? nest.pipeline(adapter, component, await nest.instanceFor(component, req), methodName, req);
    if (!component.perRequest) this.pipeline = pipeline;
    const computed = await this.capture(keyed, { req, res }, () => pipeline(req, res));
    if (computed.skip === 'stream') discard(computed.value);
    return throwIfFailed(computed, res);
  }
}

/** HEAD shares its entry with GET, so a route that spares itself the work for HEAD must not see one. */
async function withMethod(req: Request, method: string, run: () => Promise<unknown>): Promise<unknown> {
  const sent = req.method;
  if (sent === method) return run();
  setFields(req, { method });
  try {
    return await run();
  } finally {
    setFields(req, { method: sent });
  }
}

function discard(value: unknown): void {
  const file = value as { getStream?(): { destroy?(): void }; destroy?(): void } | undefined;
  (file?.getStream?.() ?? file)?.destroy?.();
}

function mismatch(detail: string): ApiCacheError {
  return new ApiCacheError(
    'E_REPLAY_MISMATCH',
    `The rebuilt request is not the recorded call (${detail}), so it was not run. A parameter decorator, key or identify ` +
      'reads something that guards or middleware set: list its header in vary, or make resolveUser return what the guard puts in req.user.',
  );
}
