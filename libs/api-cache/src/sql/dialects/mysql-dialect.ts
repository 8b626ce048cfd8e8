import type { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { DataSource, type DataSourceOptions } from 'typeorm';
import { addressOf, type Dialect, type ErrorKind, type SqlValue, utcText } from './dialect.js';

const UNICODE = { charset: 'utf8mb4', collation: 'utf8mb4_bin' };
const NUMBERS = { id: 'bigint', flag: 'tinyint', int: 'int', bigint: 'bigint' };

/** By the server's error number, or by mysql2's code where the server sent none. */
const ERRORS: Record<number | string, ErrorKind> = {
  1213: 'deadlock',
  1062: 'duplicate',
  1045: 'login',
  // The host is not allowed, the password has expired, or the account is locked or has another way to log in.
  ...Object.fromEntries([1130, 1251, 1698, 1820, 1862, 3118, 4151].map((errno) => [errno, 'login'])),
  PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED: 'publicKey',
  3159: 'tls',
  HANDSHAKE_NO_SSL_SUPPORT: 'tls',
  1049: 'database',
  1044: 'access',
  1142: 'right',
  1143: 'right',
  1146: 'tables',
};

/**
 * Without TLS, a first login to MySQL 8 encrypts the password with a key that the server sends. mysql2 asks for that
 * key only if it is allowed to, since anyone on the way could send their own. On loopback, nobody is on the way.
 */
function keyRetrieval(options: DataSourceOptions): object {
  const extra = (options.extra ?? {}) as { host?: string; uri?: string };
  const host = extra.host ?? addressOf(options).host;
  if (extra.uri || !/^(localhost|127(\.\d+){3}|\[?::1]?)$/i.test(host)) return {};
  // Older versions of mysql2 always ask for the key, and print a warning for an option that they do not know.
  const { mysql } = new DataSource(options).driver as {
    mysql?: { ConnectionConfig?: new (options: object) => object };
  };
  const known = mysql?.ConnectionConfig && 'allowPublicKeyRetrieval' in new mysql.ConnectionConfig({});
  return known ? { allowPublicKeyRetrieval: true } : {};
}

/**
 * mysql2 escapes with backslashes, which a server in NO_BACKSLASH_ESCAPES mode reads as text. Bytes go as
 * hexadecimal, which no mode or character set can misread.
 */
function parameter(value: SqlValue): unknown {
  if (value instanceof Date) return utcText(value);
  return typeof value === 'string' && /[^\w .:*/,;@-]/.test(value) ? Buffer.from(value) : value;
}

/** MySQL 8 and MariaDB. */
export const mysql: Dialect = {
  name: 'MySQL',
  port: 3306,
  namesIndices: true,
  // The planner would take an index that starts with the namespace, and then look up every row by its id.
  fullScanHint: 'USE INDEX (PRIMARY)',
  checksumFunction: 'CRC32',

  columnType({ kind, length }) {
    if (kind === 'text')
      return { ...UNICODE, ...(length ? { type: 'varchar', length: `${length}` } : { type: 'mediumtext' }) };
    return kind === 'time' ? { type: 'datetime', precision: 3 } : { type: NUMBERS[kind] };
  },
  // No lock is needed: one statement creates a table with its indices, and the migration copes with losing that race.
  migrateAlone: (_runner, migrate) => migrate(),

  now: () => `(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)`,
  greatest: (a, b) => `GREATEST(${a}, ${b})`,
  // Bytes are searched faster than characters, and UTF-8 gives the same matches.
  contains: (column) => `INSTR(CAST(${column} AS BINARY), ?) > 0`,
  // As bytes, since the app's connection may have a character set without emoji.
  selectText: (column) => `CAST(${column} AS BINARY)`,
  selectTime: (column) => `CAST(${column} AS CHAR)`,
  upsert: (_key, replaced) =>
    `ON DUPLICATE KEY UPDATE ${replaced.map((column) => `${column} = VALUES(${column})`).join(', ')}`,

  bind: (sql, values) => [sql, values.map(parameter)],
  read: (value) => (Buffer.isBuffer(value) ? value.toString() : value),
  errorKind: ({ errno = 0, code = '' }) => ERRORS[errno] ?? ERRORS[code],

  poolOptions(options) {
    const extra = { ...keyRetrieval(options), ...(options.extra as object) };
    return { poolSize: 3, connectTimeout: 3000, ...options, extra } as DataSourceOptions;
  },
  watchSockets({ driver }, listener) {
    (driver as { pool?: EventEmitter }).pool?.on('acquire', ({ stream }: { stream: Duplex }) => listener(stream));
  },
};
