// @ts-check
"use strict";

// The shape of `status.json`.

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{code: string, access: string | null, instances: number, attempts: number}} Place
 * @typedef {Place & {centre: boolean, shifting: boolean, cells: Place[]}} Unit
 * @typedef {{id: string, modulo: number, slots: {from: number, to: number, unit: string}[], pins: Counts}} Rule
 * @typedef {{id: string, units: Unit[], rules: Rule[]}} Space
 * @typedef {{unit: string | null, cell: string | null, lane: string | null}} Where
 * @typedef {Where & {address: string, weight: number, health: string, inFlight: number, attempts: number, failures: number}} Instance
 * @typedef {{name: string, calls: Counts, retries: number, instanceCount: number, instances: Instance[]}} Service
 * @typedef {(number | null)[]} Samples
 * @typedef {{requests: Samples, errors: Samples, refusals: Samples, cancellations: Samples, medianMs: Samples, p99Ms: Samples}} Series
 * @typedef {{unit: string, cell: string, lane: string, attempts: number, failures: number, openBreakers: number}} Flow
 * @typedef {{name: string, openBreakers: number, calls: Series, flows: Flow[]}} ServiceRates
 * @typedef {{sampleSeconds: number, flowSeconds: number, served: Series, calledCount: number, services: ServiceRates[]}} Rates
 * @typedef {object} Status
 * @property {string} name
 * @property {Where} location
 * @property {number} version
 * @property {{at: number, error: string | null, warnings: string[]}} reload
 * @property {Counts} requests
 * @property {Rates} rates
 * @property {Space[]} spaces
 * @property {Place[]} lanes
 * @property {Service[]} services
 * @property {{name: string, states: Counts}[]} breakers
 * @property {{name: string, spent: number, keys: ?{count: number, max: number}}[]} rateLimits
 * @property {{name: string, limit: number, inUse: number, keys: ?{count: number, max: number}}[]} concurrencyLimits
 */
