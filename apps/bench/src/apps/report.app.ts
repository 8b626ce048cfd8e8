import { Controller, Get } from '@nestjs/common';
import { DataSource } from 'typeorm';
import { shopOptions } from '../../../demo/src/database/shop.database.js';
import { SalesFilter, type SalesReport } from '../../../demo/src/reports/reports.dto.js';
import { ReportsService } from '../../../demo/src/reports/reports.service.js';
import { type AppParts, type AppSpec, handlerRuns } from './app-spec.js';
import type { Caching } from './contenders.js';

export interface DatedReport {
  /** When the handler began. */
  asOf: number;
  report: SalesReport;
}

/** The demo's sales report, behind any contender. */
export async function reportApp(spec: AppSpec, caching: Caching): Promise<AppParts> {
  const reports = new ReportsService(await new DataSource(shopOptions(spec.database)).initialize());
  const durations: number[] = [];

  @Controller('reports')
  class ReportsController {
    @Get('sales')
    @caching.decorator()
    async sales(): Promise<DatedReport> {
      return caching.around('sales', async () => {
        handlerRuns.count++;
        const asOf = Date.now();
        const report = await reports.sales(new SalesFilter());
        durations.push(Date.now() - asOf);
        return { asOf, report };
      });
    }
  }
  return { controllers: [ReportsController], commands: () => ({ durations: () => durations }) };
}
