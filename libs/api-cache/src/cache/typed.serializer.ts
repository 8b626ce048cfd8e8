import { ApiCacheError } from '../api-cache.error.js';
import type { Serializer } from '../options/module-options.js';
import { jsonCopies } from './json-copies.js';
import { hidesState, isPlain, tagOf } from './keys.js';
import { ownField } from './own-field.js';

type Class<T = object> = abstract new (...args: never[]) => T;

/** For a class whose state is not in its public properties. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- a list holds codecs of many types
export interface ClassCodec<T = any, Data = any> {
  type: Class<T>;
  encode(value: T): Data;
  decode(data: Data): T;
}

interface Known {
  type: Class;
  codec?: ClassCodec;
}

/** `$` names what JSON could not say, and `v` holds it. */
interface Tagged {
  $: string;
  v?: unknown;
  name?: string;
}

const TYPED_ARRAYS = {
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
};

function unstorable(what: string): ApiCacheError {
  return new ApiCacheError('E_UNSTORABLE', `The value holds ${what}.`);
}

/**
 * JSON, with a tag wherever JSON would lose a type. An instance comes back with its class or not at all: as a plain
 * object it would slip past `@Exclude()`. The typed serialisers on npm drop or refuse unlisted classes, and ship as
 * ES modules only, which Jest cannot load.
 */
export class TypedSerializer implements Serializer {
  readonly name = 'typed-1';
  private readonly listed = new Map<string, Known>();
  /** `null` marks a name that two classes have. */
  private readonly learned = new Map<string, Known | null>();

  constructor(classes: readonly (Class | ClassCodec)[] = []) {
    for (const item of classes) {
      const known = typeof item === 'function' ? { type: item } : { type: item.type, codec: item };
      this.listed.set(known.type.name, known);
    }
  }

  /** Lets entries that hold instances of `type` be read before this process has stored one. */
  learn(type: Class): void {
    const known = this.learned.get(type.name);
    this.learned.set(type.name, known === undefined || known?.type === type ? { type } : null);
  }

  serialize(value: unknown): string {
    return JSON.stringify(this.encode(value, new Map()));
  }

  deserialize(data: Buffer | string): unknown {
    return this.reader(data.toString())();
  }

  /** A function that gives a new copy of the value each time. Throws now for a text that it cannot read. */
  reader(text: string): () => unknown {
    const tagged = text.includes('{"$":');
    const parse = jsonCopies(text);
    const read = tagged ? (): unknown => this.decode(parse(), []) : parse;
    const spare = [read()];
    return () => (spare.length > 0 ? spare.pop() : read());
  }

  private classNamed(name: string): Known | undefined {
    return this.listed.get(name) ?? this.learned.get(name) ?? undefined;
  }

  private encode(value: unknown, seen: Map<object, number>): unknown {
    if (typeof value === 'string' || typeof value === 'boolean' || value === null) return value;
    if (value === undefined) return { $: 'undefined' };
    if (typeof value === 'bigint') return { $: 'BigInt', v: String(value) };
    if (typeof value === 'number') {
      return Object.is(value, -0) ? { $: 'Number', v: '-0' } : isFinite(value) ? value : { $: 'Number', v: `${value}` };
    }
    if (typeof value !== 'object') throw unstorable(`a ${typeof value}`);
    if (seen.has(value)) return { $: 'ref', v: seen.get(value) };
    seen.set(value, seen.size);

    if (Array.isArray(value)) return Array.from(value, (item) => this.encode(item, seen));
    if (!isPlain(value)) return this.encodeInstance(value, seen);
    const fields = this.encodeFields(value, seen);
    return Object.hasOwn(value, '$') ? { $: 'Object', v: fields } : fields;
  }

  private encodeFields(value: object, seen: Map<object, number>): object {
    return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, this.encode(field, seen)]));
  }

  private encodeInstance(value: object, seen: Map<object, number>): Tagged {
    const type = value.constructor as Class;
    const { name } = type;
    const listed = this.listed.get(name);
    if (listed?.type === type && listed.codec)
      return { $: 'codec', name, v: this.encode(listed.codec.encode(value), seen) };
    const tag = Buffer.isBuffer(value) ? 'Buffer' : tagOf(value);
    if (tag === 'Buffer' || (tag === name && Object.hasOwn(TYPED_ARRAYS, tag))) {
      const { buffer, byteOffset, byteLength } = value as Uint8Array;
      return { $: tag, v: Buffer.from(buffer, byteOffset, byteLength).toString('base64') };
    }
    if (tag === name) {
      if (tag === 'Date') return { $: tag, v: (value as Date).toJSON() ?? 'invalid' };
      if (tag === 'URL') return { $: tag, v: (value as URL).href };
      if (tag === 'RegExp') return { $: tag, v: [(value as RegExp).source, (value as RegExp).flags] };
      if (tag === 'Set') return { $: tag, v: Array.from(value as Set<unknown>, (item) => this.encode(item, seen)) };
      if (tag === 'Map') {
        return {
          $: tag,
          v: Array.from(value as Map<unknown, unknown>, (pair) => pair.map((part) => this.encode(part, seen))),
        };
      }
    }
    if (hidesState(value) || tag !== 'Object') {
      throw unstorable(`a ${name}, whose state is hidden. Give typedSerializer() a codec for it, or return plain data`);
    }
    this.learn(type);
    if (this.classNamed(name)?.type !== type)
      throw unstorable(`a ${name}, and another class has that name. Rename one`);
    return { $: 'class', name, v: this.encodeFields(value, seen) };
  }

  /** Objects are numbered in the order in which `encode` met them, each before its contents. */
  private decode(node: unknown, seen: unknown[]): unknown {
    if (typeof node !== 'object' || node === null) return node;
    if (Array.isArray(node) || !Object.hasOwn(node, '$')) return this.decodeFields(node, seen);
    const { $: tag, v: data, name = '' } = node as Tagged;
    const keep = <T>(value: T): T => (seen.push(value), value);
    switch (tag) {
      case 'undefined':
        return undefined;
      case 'Number':
        return Number(data);
      case 'BigInt':
        return BigInt(data as string);
      case 'ref':
        return seen[data as number];
      case 'Object':
        return this.decodeFields(data as object, seen);
      case 'Date':
        return keep(new Date(data as string));
      case 'URL':
        return keep(new URL(data as string));
      case 'RegExp':
        return keep(new RegExp(...(data as [string, string])));
      case 'Buffer':
        return keep(Buffer.from(data as string, 'base64'));
      case 'Set':
        return (data as unknown[]).reduce<Set<unknown>>(
          (set, item) => set.add(this.decode(item, seen)),
          keep(new Set()),
        );
      case 'Map':
        return (data as unknown[][]).reduce(
          (map, [key, item]) => map.set(this.decode(key, seen), this.decode(item, seen)),
          keep(new Map<unknown, unknown>()),
        );
      case 'class':
      case 'codec':
        return this.decodeInstance(tag, name, data, seen);
    }
    if (!Object.hasOwn(TYPED_ARRAYS, tag)) throw new ApiCacheError('E_CORRUPT_ENTRY', 'The value has an unknown tag.');
    const bytes = Uint8Array.from(Buffer.from(data as string, 'base64'));
    return keep(new TYPED_ARRAYS[tag as 'Uint8Array'](bytes.buffer));
  }

  /** In place: the object comes straight from `JSON.parse`. */
  private decodeFields(node: object, seen: unknown[]): object {
    const fields = node as Record<string, unknown>;
    seen.push(node);
    for (const name of Object.keys(node)) {
      if (typeof fields[name] === 'object') fields[name] = this.decode(fields[name], seen);
    }
    return node;
  }

  private decodeInstance(tag: string, name: string, data: unknown, seen: unknown[]): unknown {
    const known = this.classNamed(name);
    if (!known || (tag === 'codec') !== Boolean(known.codec)) {
      throw new ApiCacheError(
        'E_UNSTORABLE',
        `A stored value holds a ${name}, which this process has not met. List it in typedSerializer({ classes }).`,
      );
    }
    const instance = Object.create(known.type.prototype as object) as object;
    const at = seen.push(instance) - 1;
    if (known.codec) return (seen[at] = known.codec.decode(this.decode(data, seen)) as unknown);
    for (const [field, value] of Object.entries(data as object))
      Object.defineProperty(instance, field, ownField(this.decode(value, seen)));
    return instance;
  }
}

/**
 * The default serializer, told about classes. It learns a class when it first stores an instance, and knows every
 * TypeORM entity. Listing the others lets a replica read entries that hold them before it has computed one itself.
 */
export function typedSerializer(options: { classes?: readonly (Class | ClassCodec)[] } = {}): Serializer {
  return new TypedSerializer(options.classes);
}
