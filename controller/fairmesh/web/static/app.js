// Starts the dashboard. data/feed.js fills the store, and each panel draws itself from there.

import { startToken } from "./data/api.js";
import { startFeed } from "./data/feed.js";
import { startMap } from "./map/map.js";
import { startAlarms } from "./panels/alarms.js";
import { startBandwidth } from "./panels/bandwidth.js";
import { startEmulation } from "./panels/emulation.js";
import { startFrame } from "./panels/frame.js";
import { startConnection, startSearch, startTheme } from "./panels/header.js";
import { startHealth } from "./panels/health.js";
import { startLinks } from "./panels/links.js";
import { startNode } from "./panels/node.js";
import { startPolicy } from "./panels/policy.js";
import { startSignals } from "./panels/signals.js";
import { startSpectrum } from "./panels/spectrum.js";
import { startSummary } from "./panels/summary.js";
import { startTimeline } from "./panels/timeline.js";
import { startChannelKey } from "./widgets/channels.js";

startTheme();
startToken();
startConnection();
startAlarms();
startSummary();
startEmulation();
startMap();
startBandwidth();
startNode();
startPolicy();
startChannelKey();
startFrame();
startSpectrum();
startTimeline();
startHealth();
startLinks();
startSignals();
startSearch();
startFeed();
