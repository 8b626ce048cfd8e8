import {
  ClassSerializerInterceptor,
  Controller,
  Get,
  Header,
  HttpCode,
  type INestApplication,
  Param,
  Post,
  Res,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { RouteSchema } from '@nestjs/platform-fastify';
import { Exclude, instanceToPlain } from 'class-transformer';
import { ApiCached } from 'nestjs-api-cache';
import { map, of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { ADAPTERS, type Adapter, boot, type Reply } from '../support/app.js';
import { start, state } from './harness.js';

class Account {
  id = 1;
  @Exclude() password = 'hunter2';
}

const RESULTS: Record<string, () => unknown> = {
  object: () => ({ b: 1, a: [null, { c: 'é😀 <&>\u2028' }], gone: undefined, nan: NaN }),
  date: () => ({ at: new Date(86_400_000) }),
  array: () => [1, 'two'],
  'empty-array': () => [],
  text: () => 'naïve <b>text</b>',
  'json-text': () => '{"a": 1}',
  'empty-text': () => '',
  zero: () => 0,
  number: () => 1.5,
  false: () => false,
  null: () => null,
  undefined: () => undefined,
  buffer: () => Buffer.from([0, 10, 255, 254]),
  'empty-buffer': () => Buffer.alloc(0),
  'typed-array': () => new Uint8Array([1, 2, 3]),
  instance: () => new Account(),
  observable: () => of({ first: true }, { last: true }),
  large: () => Array.from({ length: 2000 }, (_, n) => ({ n })),
};

const account = { type: 'object', properties: { id: { type: 'number' }, at: { type: 'string', format: 'date' } } };
const leaky = () => ({ id: 1, at: new Date(2024, 5, 15, 12), password: 'hunter2' });

@Controller()
@ApiCached({ cacheNull: true })
class Results {
  @Get('result/:kind') result(@Param('kind') kind: string) {
    return RESULTS[kind]();
  }
  @Get('csv') @Header('Content-Type', 'text/csv') @Header('Content-Disposition', 'attachment') csv() {
    return 'a,é\n';
  }
  @Get('hal') @Header('Content-Type', 'application/hal+json') hal() {
    return { a: 1 };
  }
  @Get('quoted') @Header('Content-Type', 'Application/JSON;profile=x') quoted() {
    return '{"a":1}';
  }
  @Get('png') @Header('Content-Type', 'image/png') png() {
    return Buffer.from([137, 80]);
  }
  @Get('accepted') @HttpCode(202) @Header('X-Report', 'v2') accepted() {
    return { ok: true };
  }
  @Get('no-content') @HttpCode(204) noContent() {}
  @Get('no-content-with-body') @HttpCode(204) dropped() {
    return { dropped: true };
  }
  @Get('reset') @HttpCode(205) reset() {
    return { dropped: true };
  }
  @Get('passthrough') passthrough(@Res({ passthrough: true }) res: any) {
    res.status(203).header('X-Total', 3).header('Link', ['</a>', '</b>']).type('application/xml');
    return '<a/>';
  }
  @Get('schema') @RouteSchema({ response: { '2xx': account } }) schema() {
    return leaky();
  }
  @Get('schema-by-type')
  @RouteSchema({ response: { 200: { content: { 'application/json': { schema: account } } } } })
  schemaByType() {
    return leaky();
  }
  @Post('search') @ApiCached() search() {
    return { found: 1 };
  }
}

const PATHS = [
  ...Object.keys(RESULTS).map((kind) => `/result/${kind}`),
  ...['csv', 'hal', 'quoted', 'png', 'accepted', 'no-content', 'no-content-with-body', 'reset', 'passthrough'].map(
    (name) => `/${name}`,
  ),
  '/schema',
  '/schema-by-type',
  '/search',
];

function comparable({ status, headers, bytes }: Reply) {
  const own = ['date', 'etag', 'age', 'x-cache', 'cache-status'];
  const rest = Object.entries(headers).filter(([name]) => !own.includes(name));
  return { status, headers: Object.fromEntries(rest), body: bytes.toString('latin1') };
}

/** Holds a miss, a hit and a refreshed hit of each path against the same app without the cache. */
async function compare(
  adapter: Adapter,
  configure: (app: INestApplication, server: any) => unknown,
  { controller = Results as any, paths = PATHS } = {},
) {
  const setup = {
    controllers: [controller],
    configure: (app: INestApplication) => configure(app, app.getHttpAdapter().getInstance()),
  };
  const plain = await boot({ ...setup, adapter, cache: false });
  const cached = await start(adapter, setup);
  const askAll = (app: typeof plain) =>
    Promise.all(paths.map((path) => (path === '/search' ? app.post(path, { q: 1 }) : app.get(path))));
  const byPath = (replies: Reply[], view: (reply: Reply) => unknown) =>
    Object.fromEntries(replies.map((reply, at) => [paths[at], view(reply)]));
  const expected = await askAll(plain);
  expect(byPath(expected, ({ status }) => status < 300)).toEqual(byPath(expected, () => true));

  // A small body takes another way out once it has been sent before.
  for (const step of ['MISS', 'HIT', 'sent again', 'refreshed']) {
    if (step === 'refreshed') expect(await cached.replay()).toMatchObject({ refreshed: paths.length });
    const replies = await askAll(cached);
    expect(byPath(replies, comparable), step).toEqual(byPath(expected, comparable));
    expect(byPath(replies, state)).toEqual(byPath(replies, () => (step === 'MISS' ? step : 'HIT')));
  }
  return cached;
}

/** Shows what it was given, down to the types. */
const describeValue = (value: any) => ({
  epoch: value?.at instanceof Date ? value.at.getTime() : null,
  data: value instanceof Account ? instanceToPlain(value) : value,
});

describe.each(ADAPTERS)('a miss, a hit and a refreshed entry equal the uncached answer on %s', (adapter) => {
  it('for every kind of result, status and content type', async () => {
    await compare(adapter, () => {});
  });

  it('under a serializer and an envelope, and an excluded field never reaches Redis', async () => {
    const app = await compare(
      adapter,
      (nest) =>
        nest.useGlobalInterceptors(
          { intercept: (_, next) => next.handle().pipe(map((data) => ({ code: 0, data }))) },
          new ClassSerializerInterceptor(nest.get(Reflector)),
        ),
      { paths: ['/result/instance', '/result/null', '/result/text', '/search'] },
    );
    expect(await app.inRedis()).toContain('{"code":0,"data":{"id":1}}');
    expect(await app.inRedis()).not.toContain('hunter2');
  });

  it('when middleware chooses the content type', async () => {
    await compare(adapter, (app) =>
      app.use((_req: any, res: any, next: any) => {
        res.setHeader('content-type', 'application/vnd.api+json');
        next();
      }),
    );
  });
});

describe('Express', () => {
  it('applies the JSON settings once', async () => {
    await compare('express', (_, server) => {
      server.set('json spaces', 2).set('json escape', true);
      server.set('json replacer', (_key: string, value: unknown) => (typeof value === 'number' ? value * 100 : value));
    });
  });

  it('gives middleware that wraps res.json the result with its types, on every request', async () => {
    await compare('express', (app, server) => {
      server.set('json replacer', (_key: string, value: unknown) => (typeof value === 'number' ? value + 1 : value));
      app.use((_req: any, res: any, next: any) => {
        const json = res.json.bind(res);
        res.json = (value: unknown) => json(describeValue(value));
        next();
      });
    });
  });

  it('gives middleware that wraps res.send the text', async () => {
    await compare('express', (app) =>
      app.use((_req: any, res: any, next: any) => {
        const send = res.send.bind(res);
        res.send = (body: unknown) => send(typeof body === 'string' ? body.toUpperCase() : body);
        next();
      }),
    );
  });

  it('runs an override on app.response for each request, with that request', async () => {
    const app = await compare('express', (_, server) => {
      const { json } = server.response;
      server.response.json = function (value: unknown) {
        return json.call(this, { trace: this.req.headers['x-trace'] ?? null, value });
      };
    });
    const reply = await app.get('/result/array', { 'x-trace': 't1' });
    expect([state(reply), reply.json]).toEqual(['HIT', { trace: 't1', value: [1, 'two'] }]);
  });
});

describe('Fastify', () => {
  it('keeps a field that the response schema leaves out from Redis', async () => {
    const app = await compare('fastify', () => {}, { paths: ['/schema', '/schema-by-type'] });
    expect(await app.inRedis()).toContain('{"id":1,"at":"2024-06-15"}');
    expect(await app.inRedis()).not.toContain('hunter2');
  });

  it('gives a preSerialization hook the result with its types', async () => {
    await compare('fastify', (_, server) =>
      server.addHook('preSerialization', async (_req: any, _res: any, value: unknown) => describeValue(value)),
    );
  });

  it('applies a schema that describes what the hook makes of the result', async () => {
    @Controller()
    class Wrapped {
      @Get()
      @ApiCached()
      @RouteSchema({ response: { 200: { type: 'object', required: ['data'], properties: { data: account } } } })
      one() {
        return leaky();
      }
    }
    await compare(
      'fastify',
      (_, server) => server.addHook('preSerialization', async (_req: any, _res: any, data: unknown) => ({ data })),
      { controller: Wrapped, paths: ['/'] },
    );
  });

  it('gives an onSend hook the text, even for a 304', async () => {
    const app = await compare('fastify', (_, server) =>
      server.addHook('onSend', async (req: any, _res: any, body: any) =>
        typeof body === 'string' || req.url === '/hal' ? body.toUpperCase() : body,
      ),
    );
    const { etag } = (await app.get('/hal')).headers;
    expect(await app.get('/hal', { 'if-none-match': etag })).toMatchObject({ status: 304, text: '' });
  });

  it("uses the app's reply serializer", async () => {
    await compare('fastify', (_, server) => server.setReplySerializer((value: unknown) => JSON.stringify([value])));
  });

  it('lets a hook choose the serializer for each request', async () => {
    const app = await compare('fastify', (_, server) =>
      server.addHook('preHandler', async (req: any, res: any) => {
        res.serializer((value: unknown) => JSON.stringify({ [req.headers['x-format'] ?? 'usual']: value }));
      }),
    );
    const reply = await app.get('/result/array', { 'x-format': 'other' });
    expect([state(reply), reply.json]).toEqual(['HIT', { other: [1, 'two'] }]);
  });
});
