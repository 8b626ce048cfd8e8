import type { Duplex } from 'node:stream';
import type { DataSource, DataSourceOptions, QueryRunner } from 'typeorm';

export type SqlValue = string | number | Date | null;

/** A column, in terms that each dialect translates to a type of its own. */
export interface ColumnSpec {
  name: string;
  kind: 'id' | 'text' | 'flag' | 'int' | 'bigint' | 'time';
  /** The most characters that a text holds. Without it, the text may be megabytes long. */
  length?: number;
  default?: number;
}

export interface ColumnType {
  type: string;
  length?: string;
  precision?: number;
  charset?: string;
  collation?: string;
}

export interface DriverError {
  code?: string;
  errno?: number;
  message?: string;
}

/** The errors that a wrong setting causes. `settings-fault.ts` has the message and the remedy for each. */
export type SettingsErrorKind =
  'login' | 'publicKey' | 'tls' | 'database' | 'access' | 'schema' | 'right' | 'tables' | 'encoding';

/** An error of no known kind counts as an outage. */
export type ErrorKind = 'deadlock' | 'duplicate' | SettingsErrorKind;

/** Everything that differs from one database to the next. To support another, implement this and list it in `dialect-of.ts`. */
export interface Dialect {
  /** What the log calls it. */
  readonly name: string;
  /** The usual port of its server. A database inside the process has none. */
  readonly port?: number;
  /** False where a whole schema shares its index names: TypeORM then derives them from the table's name and prefix. */
  readonly namesIndices: boolean;
  /** Follows the name of a table that a statement reads most of, where the planner needs to be told so. */
  readonly fullScanHint?: string;
  /** A function that gives a number for a text, where grouping by that number is much faster than by the text. */
  readonly checksumFunction?: string;

  columnType(column: ColumnSpec): ColumnType;
  /** Runs a migration so that it is safe for several replicas to do so at once. */
  migrateAlone(runner: QueryRunner, migrate: () => Promise<void>): Promise<void>;

  /** An expression for the database's clock, in milliseconds since the epoch. */
  now(): string;
  /** An expression for the greater of two numbers. */
  greatest(a: string, b: string): string;
  /** A condition with one `?`: the column holds that text. No character is a wildcard. */
  contains(column: string): string;
  /** Selects a text column so that every character arrives. */
  selectText(column: string): string;
  /** Selects a time column as text in UTC, such as `2026-01-31 23:59:59.999`, whatever the session's time zone. */
  selectTime(column: string): string;
  /** Ends an INSERT: a row that has the same `key` takes the new values of the `replaced` columns. */
  upsert(key: string[], replaced: string[]): string;

  /** Turns a statement with a `?` for each value into what the driver takes. */
  bind(sql: string, values: SqlValue[]): [sql: string, parameters: unknown[]];
  /** Turns what the driver gives for a column back into the value that was stored. */
  read(value: unknown): unknown;
  errorKind(error: DriverError): ErrorKind | undefined;

  /** Adds the defaults for a connection pool that this package opens itself. */
  poolOptions(options: DataSourceOptions): DataSourceOptions;
  /** Reports the socket of each connection that is taken from the pool. */
  watchSockets(source: DataSource, listener: (socket: Duplex) => void): void;
}

/** For a column that stores no time zone. As text, neither the driver's zone nor the server's can shift it. */
export function utcText(time: Date): string {
  return time.toISOString().replace('T', ' ').slice(0, -1);
}

/** The upsert that PostgreSQL and SQLite share. */
export function onConflict(key: string[], replaced: string[]): string {
  return `ON CONFLICT (${key.join(', ')}) DO UPDATE SET ${replaced.map((column) => `${column} = excluded.${column}`).join(', ')}`;
}

/**
 * PostgreSQL refuses a NUL in text, and sql.js cuts the text off there. It is stored as U+FDD0 U+FDD1, two of the code
 * points that Unicode keeps for a program's internal use. A U+FDD0 of the text's own becomes U+FDD0 U+FDD2.
 */
export function escapeNul(value: SqlValue): SqlValue {
  return typeof value === 'string'
    ? value.replaceAll('\uFDD0', '\uFDD0\uFDD2').replaceAll('\0', '\uFDD0\uFDD1')
    : value;
}

export function unescapeNul(value: unknown): unknown {
  return typeof value === 'string'
    ? value.replaceAll('\uFDD0\uFDD1', '\0').replaceAll('\uFDD0\uFDD2', '\uFDD0')
    : value;
}

/** The server that TypeORM's options name. Their `url` wins over their other fields. */
export function addressOf(options: DataSourceOptions): { host: string; port?: number; database?: string } {
  const { url, host, port, database } = options as { url?: string; host?: string; port?: number; database?: string };
  if (!url) return { host: host ?? 'localhost', port, database };
  const parsed = URL.parse(url);
  return {
    host: parsed?.hostname ?? '',
    port: Number(parsed?.port) || port,
    database: parsed?.pathname.slice(1) || database,
  };
}
