import type { ServerResponse } from 'node:http';
import { Controller, Get, Post, Query, Req, Res } from '@nestjs/common';
import { Inject, type Type, UseGuards } from '@nestjs/common';
import { type AppParts, type AppSpec, handlerRuns } from './app-spec.js';
import type { Caching } from './contenders.js';
import { type Payload, PAYLOADS, type Size } from './payload.js';
import { TokenGuard } from './token.guard.js';

type FastifyReply = { header(name: string, value: string): unknown; send(body: Buffer): unknown };
type Reply = ServerResponse | FastifyReply;
type Answer = Payload | Promise<Payload>;

const JSON_TYPE = { 'content-type': 'application/json; charset=utf-8' };
/** What a local hit sends beside its type. */
const HIT_HEADERS = {
  'x-cache': 'HIT',
  'cache-status': 'nestjs-api-cache; hit; ttl=180; detail=local',
  etag: `W/"${'e'.repeat(27)}"`,
  age: '2',
};

function compute(size: Size): Payload {
  handlerRuns.count++;
  return PAYLOADS[size];
}

/** The least that a Nest handler can do: no interceptor, no serialisation, no ETag. */
function floorController({ adapter, contender }: AppSpec): Type {
  const headers = Object.entries(contender === 'none' ? JSON_TYPE : { ...JSON_TYPE, ...HIT_HEADERS });
  const sender = (size: Size): ((reply: Reply) => void) => {
    const body = Buffer.from(JSON.stringify(PAYLOADS[size]));
    return adapter === 'express'
      ? (reply) => {
          for (const header of headers) (reply as ServerResponse).setHeader(header[0], header[1]);
          (reply as ServerResponse).end(body);
        }
      : (reply) => {
          for (const header of headers) (reply as FastifyReply).header(header[0], header[1]);
          (reply as FastifyReply).send(body);
        };
  };
  const [small, large] = [sender('1 KB'), sender('100 KB')];

  @Controller()
  class FloorController {
    @Get('small')
    small(@Res() reply: Reply): void {
      small(reply);
    }

    @Get('large')
    large(@Res() reply: Reply): void {
      large(reply);
    }
  }
  return FloorController;
}

function cachedController({ contender }: AppSpec, caching: Caching): Type {
  // Only bentocache's handlers need the request, for their key.
  const Url: () => ParameterDecorator = contender.startsWith('bento') ? Req : () => () => undefined;
  const answer = (size: Size, request?: { url: string }): Answer =>
    caching.around(request?.url ?? '', () => compute(size));

  @Controller()
  class CachedController {
    @Get('small')
    @caching.decorator()
    small(@Url() request?: { url: string }): Answer {
      return answer('1 KB', request);
    }

    @Get('large')
    @caching.decorator()
    large(@Url() request?: { url: string }): Answer {
      return answer('100 KB', request);
    }

    @Get('many/small')
    @caching.decorator({ every: '1d' })
    manySmall(@Url() request?: { url: string }): Answer {
      return answer('1 KB', request);
    }

    @Get('many/large')
    @caching.decorator({ every: '1d' })
    manyLarge(@Url() request?: { url: string }): Answer {
      return answer('100 KB', request);
    }
  }
  return CachedController;
}

async function ourController(): Promise<Type> {
  const { ApiCached, ApiCacheService } = await import('../library.js');

  @Controller()
  class OurController {
    constructor(@Inject(ApiCacheService) private readonly cache: InstanceType<typeof ApiCacheService>) {}

    @Get('guarded/shared')
    @UseGuards(TokenGuard)
    @ApiCached({ scope: 'shared' })
    shared(): Payload {
      return compute('1 KB');
    }

    @Get('guarded/own')
    @UseGuards(TokenGuard)
    @ApiCached()
    own(): Payload {
      return compute('1 KB');
    }

    @Get('guarded/resting')
    @UseGuards(TokenGuard)
    @ApiCached({ ttl: '1h', revalidateAfter: '1h' })
    resting(): Payload {
      return compute('1 KB');
    }

    @Get('shelf')
    @ApiCached({ scope: 'shared', tags: ({ query }) => [`shelf:${String(query.shelf)}`] })
    shelf(): Payload {
      return compute('1 KB');
    }

    @Post('shelf')
    restock(@Query('shelf') shelf: string): Promise<string> {
      return this.cache.invalidate({ tags: [`shelf:${shelf}`] });
    }
  }
  return OurController;
}

@Controller()
class PlainController {
  @Get('plain')
  plain(): Payload {
    return PAYLOADS['1 KB'];
  }
}

/** Routes whose handlers cost nothing, so that what is measured is the cache. */
export async function routesApp(spec: AppSpec, caching: Caching): Promise<AppParts> {
  const main = spec.contender.startsWith('none') ? floorController(spec) : cachedController(spec, caching);
  return { controllers: [PlainController, main, ...(spec.contender === 'ours' ? [await ourController()] : [])] };
}
