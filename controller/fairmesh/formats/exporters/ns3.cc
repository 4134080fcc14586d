// A Fairmesh plan, run on ns-3's 802.11a PHY. The plan is the text at the end of this file.
//
//   g++ -std=c++17 -O1 plan.cc -o plan -lns3-wifi -lns3-network -lns3-propagation -lns3-mobility -lns3-core
//   ./plan --help
//
// Every route is saturated towards its gateway; with --uploadShare=0.5, both ways. In a link's turn, frames go back to
// back, and the routes share the time by their planned rates. ns-3 alone decides which frames arrive, and a relay
// passes on only what it got.
// A lost frame is sent again. Acknowledgements take the plan's turnaround time, but are not put on the air.
//
// These settings differ from those of ns-3's YansWifiPhyHelper:
//
//   No MAC             Its carrier sense and backoff would push frames out of their slots.
//   Loss and delay     The mesh's table of signals, with no delay. Turns start at random offsets within the guard.
//   RxNoiseFigure      Gives the mesh's noise. The default is 7 dB, or -94 dBm.
//   RxSensitivity      No limit. By default, a signal under -101 dBm does not even interfere.
//   MinimumRssi        No limit. By default, a preamble under -82 dBm is ignored, and plans use fainter links. A
//                      preamble still needs an SINR of 4 dB, so receivers do lock on to other links' frames.
//   Frame capture      On, for the whole of a frame: a receiver leaves it for one that is 5 dB louder. By default it
//                      is off, and its window is 16 us. Not every card can do this; --captureUs=0 shows the cost.
//   Error model        NIST, from which Fairmesh's rate table comes. The default table model needs 3 to 4 dB less.
//   ChannelSwitchDelay A radio's retune_us, where that is more than the default of 250 us.

#include "ns3/command-line.h"
#include "ns3/constant-position-mobility-model.h"
#include "ns3/double.h"
#include "ns3/error-rate-model.h"
#include "ns3/interference-helper.h"
#include "ns3/ofdm-phy.h"
#include "ns3/propagation-delay-model.h"
#include "ns3/propagation-loss-model.h"
#include "ns3/simple-frame-capture-model.h"
#include "ns3/simulator.h"
#include "ns3/threshold-preamble-detection-model.h"
#include "ns3/wifi-psdu.h"
#include "ns3/yans-wifi-channel.h"
#include "ns3/yans-wifi-phy.h"

#include <algorithm>
#include <cmath>
#include <deque>
#include <fstream>
#include <sstream>

using namespace ns3;
using std::string;

extern const char* const PLAN;

namespace
{

const double NO_LIMIT_DBM = -500;
const double THERMAL_NOISE_DBM = -100.966; // in 20 MHz at 290 K
const int SIFS_US = 16;                    // between one frame and the next
const int MAC_BYTES = 28;                  // header and checksum
const int MAX_OFFSET_US = 250;             // about a frame at 54 Mb/s
const int QUEUE_FRAMES = 2;                // a queue holds this many TDMA frames of its route's traffic
const int SPARE_CHANNEL = 165;             // Idle radios wait here, which only saves computing.

struct Router { double plannedMbps = 0, upBytes = 0, downBytes = 0; };

// What one route has waiting for one hop, in one direction.
struct Queue
{
    string sender;
    double mbps, roomBytes;
    double sourceMbps = 0;       // what enters the mesh here
    double* delivered = nullptr; // counts what leaves the last hop
    double bytes = 0, served = 0;
    Queue* next = nullptr;
};

struct Link { std::vector<Queue*> queues; double served = 0; long sent = 0, lost = 0; };

struct Radio { Ptr<YansWifiPhy> phy; int retuneUs = 0, channel = 0; uint64_t awaited = -1; bool got = false; };

struct Cell
{
    string node[2];
    Radio* radio[2];
    Link* link;
    int channel, frameBytes, overheadUs;
    double phyMbps, mbps;
};

std::map<string, Router> routers;
std::vector<string> routerOrder;
std::map<std::pair<string, int>, Radio> radios;
std::map<std::pair<string, string>, Link> links;
std::map<int, std::pair<int, int>> channels;                   // by id: Wi-Fi's number, and the table of signals
std::map<std::pair<string, int>, Ptr<MobilityModel>> antennas; // by node and table of signals
std::deque<Queue> queues;
std::vector<std::vector<Cell>> slots;
int64_t slotUs, guardUs, turnaroundUs;
size_t longestRoute = 0;
double noiseDbm;
bool measuring = false;
Ptr<YansWifiChannel> air;
Ptr<MatrixPropagationLossModel> losses;
Ptr<UniformRandomVariable> offsets;

string planFile, errorModel = "ns3::NistErrorRateModel";
int frames = 5, captureUs = 10000;
double uploadShare = @UPLOAD_SHARE@, minPreambleDbm = NO_LIMIT_DBM;
bool json = false;

[[noreturn]] void Refuse(const string& why) { std::cerr << "error: " << why << "\n"; std::exit(2); }

double FrameSeconds() { return slots.size() * slotUs / 1e6; }

// ---- Radios

void Received(Radio* radio, Ptr<const Packet> packet, double, WifiMode, WifiPreamble)
{
    radio->got |= packet->GetUid() == radio->awaited;
}

// After a capture during a payload, ns-3.37 stays in the state of receiving, and then aborts.
void Dropped(Radio* radio, Ptr<const Packet>, WifiPhyRxfailureReason reason)
{
    if (reason == FRAME_CAPTURE_PACKET_SWITCH && radio->phy->IsStateRx())
        radio->phy->GetState()->SwitchFromRxAbort(radio->phy->GetChannelWidth());
}

Ptr<MobilityModel> Antenna(const string& node, int table)
{
    auto& antenna = antennas[{node, table}];
    if (!antenna)
        antenna = CreateObject<ConstantPositionMobilityModel>();
    return antenna;
}

void Tune(Radio& radio, int channel)
{
    if (channel != radio.channel)
        radio.phy->SetOperatingChannel(WifiPhy::ChannelTuple{channel, 20, WIFI_PHY_BAND_5GHZ, 0});
    radio.channel = channel;
}

void Build(Radio& radio, const string& node)
{
    auto phy = radio.phy = CreateObject<YansWifiPhy>();
    phy->SetInterferenceHelper(CreateObject<InterferenceHelper>());
    phy->SetErrorRateModel(ObjectFactory(errorModel).Create<ErrorRateModel>());
    phy->SetRxNoiseFigure(noiseDbm - THERMAL_NOISE_DBM);
    phy->SetRxSensitivity(NO_LIMIT_DBM);
    auto detection = CreateObject<ThresholdPreambleDetectionModel>();
    detection->SetAttribute("MinimumRssi", DoubleValue(minPreambleDbm));
    phy->SetPreambleDetectionModel(detection);
    if (captureUs)
    {
        auto capture = CreateObject<SimpleFrameCaptureModel>();
        capture->SetAttribute("CaptureWindow", TimeValue(MicroSeconds(captureUs)));
        phy->SetFrameCaptureModel(capture);
    }
    radio.retuneUs = std::max<int>(radio.retuneUs, phy->GetChannelSwitchDelay().GetMicroSeconds());
    phy->SetAttribute("ChannelSwitchDelay", TimeValue(MicroSeconds(radio.retuneUs)));
    phy->SetMobility(Antenna(node, 0));
    phy->SetChannel(air);
    phy->SetOperatingChannel(WifiPhy::ChannelTuple{radio.channel, 20, WIFI_PHY_BAND_5GHZ, 0});
    phy->ConfigureStandard(WIFI_STANDARD_80211a);
    phy->GetState()->TraceConnectWithoutContext("RxOk", MakeBoundCallback(Received, &radio));
    phy->TraceConnectWithoutContext("PhyRxDrop", MakeBoundCallback(Dropped, &radio));
    phy->Initialize();
}

// ---- Turns

void SendNext(const Cell* cell, Time end);

void Settle(const Cell* cell, Time end, Queue* queue, Radio* receiver, int bytes)
{
    cell->link->sent += measuring;
    if (!receiver->got)
    {
        cell->link->lost += measuring;
        queue->bytes += bytes;
    }
    else if (Queue* next = queue->next)
        next->bytes = std::min(next->bytes + bytes, next->roomBytes);
    else if (measuring)
        *queue->delivered += bytes;
    SendNext(cell, end);
}

void SendNext(const Cell* cell, Time end)
{
    WifiTxVector vector(OfdmPhy::GetOfdmRate(cell->phyMbps * 1e6), 0, WIFI_PREAMBLE_LONG, 800, 1, 1, 0, 20, false);
    auto lasts = [&](int bytes) {
        Time onAir = WifiPhy::CalculateTxDuration(bytes + MAC_BYTES, vector, WIFI_PHY_BAND_5GHZ);
        return Max(onAir + MicroSeconds(SIFS_US), NanoSeconds(1000 * (8 * bytes / cell->mbps + cell->overheadUs)));
    };
    int bytes = cell->frameBytes;
    while (bytes > 0 && Simulator::Now() + lasts(bytes) >= end) // A turn's last frame is cut to fit.
        bytes -= 50;
    if (bytes <= 0)
        return;

    Link& link = *cell->link;
    Queue* queue = nullptr; // Start-time fair queueing: an empty queue saves up no claim.
    for (Queue* one : link.queues)
        if (one->bytes >= bytes && (!queue || one->served < queue->served))
            queue = one;
    if (!queue)
    {
        Simulator::Schedule(lasts(bytes), SendNext, cell, end);
        return;
    }
    link.served = std::max(link.served, queue->served);
    queue->served = link.served + bytes / queue->mbps;
    queue->bytes -= bytes;

    int from = queue->sender == cell->node[1];
    Radio* receiver = cell->radio[1 - from];
    auto packet = Create<Packet>(bytes);
    receiver->awaited = packet->GetUid();
    receiver->got = false;
    cell->radio[from]->phy->Send(Create<const WifiPsdu>(packet, WifiMacHeader(WIFI_MAC_DATA)), vector);
    Simulator::Schedule(lasts(bytes), Settle, cell, end, queue, receiver, bytes);
}

// A slot begins with its guard, in which radios retune. A radio that needs longer delays its turn.
void StartSlot(size_t number)
{
    for (Queue& queue : queues)
        if (queue.sourceMbps)
            queue.bytes = std::min(queue.bytes + queue.sourceMbps * slotUs / 8, queue.roomBytes + 54 * slotUs);
    std::set<Radio*> busy;
    for (const Cell& cell : slots[number])
    {
        auto [channel, table] = channels.at(cell.channel);
        Time ready;
        for (int end : {0, 1})
        {
            Radio& radio = *cell.radio[end];
            busy.insert(&radio);
            if (!radio.phy->IsStateSwitching())
                Tune(radio, channel);
            if (radio.phy->IsStateSwitching())
                ready = Max(ready, radio.channel == channel ? radio.phy->GetDelayUntilIdle() : MicroSeconds(slotUs));
            radio.phy->SetMobility(Antenna(cell.node[end], table));
        }
        Time early = NanoSeconds(offsets->GetInteger(0, 1000 * std::min<int64_t>(MAX_OFFSET_US, guardUs / 2)));
        Time end = Simulator::Now() + MicroSeconds(slotUs - turnaroundUs) - early;
        Simulator::Schedule(Max(MicroSeconds(guardUs) - early, ready + NanoSeconds(1)), SendNext, &cell, end);
    }
    for (auto& [name, radio] : radios)
        if (!busy.count(&radio) && radio.retuneUs + MAX_OFFSET_US < guardUs)
            Tune(radio, SPARE_CHANNEL);
    Simulator::Schedule(MicroSeconds(slotUs), StartSlot, (number + 1) % slots.size());
}

// ---- Reading the plan

void AddRoute(const std::vector<string>& path, double mbps, double limitMbps, double* delivered)
{
    for (size_t hop = 0; mbps > 0 && hop + 1 < path.size(); hop++)
    {
        Queue* before = hop ? &queues.back() : nullptr;
        double roomBytes = QUEUE_FRAMES * (FrameSeconds() * mbps * 1e6 / 8 + 1500);
        Queue& queue = queues.emplace_back(Queue{path[hop], mbps, roomBytes, hop ? 0 : limitMbps, delivered});
        if (before)
            before->next = &queue;
        links[std::minmax(path[hop], path[hop + 1])].queues.push_back(&queue);
    }
    longestRoute = std::max(longestRoute, path.size() - 1);
}

void ReadRecord(const string& kind, std::istream& in)
{
    string a, b;
    int number = 0;
    double value = 0;
    if (kind == "frame" && in >> number >> slotUs >> guardUs >> turnaroundUs >> noiseDbm)
        slots.resize(number);
    else if (kind == "channel" && in >> number)
        in >> channels[number].first >> channels[number].second;
    else if (kind == "router" && in >> a >> routers[a].plannedMbps)
        routerOrder.push_back(a);
    else if (kind == "radio" && in >> a >> number >> radios[{a, number}].channel >> radios[{a, number}].retuneUs)
        Build(radios[{a, number}], a);
    else if (kind == "signal" && in >> number >> a >> b >> value)
        losses->SetLoss(Antenna(a, number), Antenna(b, number), radios.begin()->second.phy->GetPowerDbm(0) - value, false);
    else if (kind == "cell")
    {
        Cell cell;
        int radioA = 0, radioB = 0;
        in >> number >> a >> radioA >> b >> radioB >> cell.channel >> cell.phyMbps >> cell.mbps;
        in >> cell.frameBytes >> cell.overheadUs;
        cell.node[0] = a, cell.radio[0] = &radios.at({a, radioA});
        cell.node[1] = b, cell.radio[1] = &radios.at({b, radioB});
        cell.link = &links[std::minmax(a, b)];
        channels.at(cell.channel);
        slots.at(number).push_back(cell);
    }
    else if (double limit; kind == "route" && in >> value >> limit)
    {
        std::vector<string> path;
        while (in >> a)
            path.push_back(a);
        in.clear();
        Router& router = routers.at(path.at(0));
        limit = limit ? limit : 1e6;
        AddRoute(path, value * uploadShare, limit * uploadShare, &router.upBytes);
        AddRoute({path.rbegin(), path.rend()}, value * (1 - uploadShare), limit * (1 - uploadShare), &router.downBytes);
    }
    else
        in.setstate(std::ios::failbit);
}

// The plan lies between the lines "begin 1" and "end", so another export's source can be read as it is.
void Read(std::istream&& text)
{
    string line, kind;
    while (std::getline(text, line) && line != "begin 1")
        ;
    while (std::getline(text, line) && line != "end")
    {
        std::istringstream in(line);
        if (!(in >> kind) || kind[0] == '#')
            continue;
        try { ReadRecord(kind, in); } catch (const std::out_of_range&) { in.setstate(std::ios::failbit); }
        if (!in)
            Refuse("the plan has a bad line: " + line);
    }
    if (line != "end" || slots.empty())
        Refuse(planFile + ": holds no plan that this version of `fairmesh export --format ns3` wrote");
}

@RESULTS@
} // namespace

int main(int argc, char** argv)
{
    CommandLine flags;
    flags.AddValue("frames", "TDMA frames to measure, after one for each hop of the longest route", frames);
    flags.AddValue("uploadShare", "The part of each route's traffic that goes to the gateway, 0 to 1", uploadShare);
    flags.AddValue("captureUs", "How long into a frame a receiver can leave it for a louder one; 0: never", captureUs);
    flags.AddValue("minPreambleDbm", "Receivers lock on to no fainter frame", minPreambleDbm);
    flags.AddValue("errorModel", "Such as ns3::TableBasedErrorRateModel", errorModel);
    flags.AddValue("plan", "Run the plan of another exported .cc file, which saves compiling it", planFile);
    flags.AddValue("json", "Print the results as JSON", json);
    flags.Parse(argc, argv);
    if (frames < 1 || captureUs < 0 || !(uploadShare >= 0 && uploadShare <= 1))
        Refuse("--frames must be 1 or more, --captureUs 0 or more, and --uploadShare from 0 to 1");
    if (TypeId id; !TypeId::LookupByNameFailSafe(errorModel, &id) || !id.IsChildOf(ErrorRateModel::GetTypeId()))
        Refuse("--errorModel: ns-3 has no error rate model " + errorModel);

    air = CreateObject<YansWifiChannel>();
    air->SetPropagationLossModel(losses = CreateObject<MatrixPropagationLossModel>());
    air->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    offsets = CreateObject<UniformRandomVariable>();
    planFile.empty() ? Read(std::istringstream(PLAN)) : Read(std::ifstream(planFile));

    Time frame = MicroSeconds(slots.size() * slotUs);
    Simulator::Schedule(frame * longestRoute, +[] { measuring = true; });
    Simulator::Stop(frame * (longestRoute + frames));
    Simulator::ScheduleNow(StartSlot, 0);
    Simulator::Run();
    Report();
    Simulator::Destroy();
}

// In names, %XX stands for a byte that is a space, a control character or special to C++.
const char* const PLAN = R"plan(
begin 1
@PLAN@
end
)plan";
