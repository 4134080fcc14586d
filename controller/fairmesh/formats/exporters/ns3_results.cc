// ---- Results

// Undoes the %XX in a name. Control characters stay spelled out, as do JSON's own.
string Shown(const string& name)
{
    string shown;
    for (size_t at = 0; at < name.size(); at++)
    {
        int code = name[at] == '%' ? std::stoi(name.substr(at + 1, 2), nullptr, 16) : -1;
        bool spelled = code < ' ' || code == 127 || (json ? code == '"' || code == '\\' : code > 127);
        if (code < 0 || (spelled && !json))
            shown += name[at];
        else
            shown += spelled ? "\\u00" + name.substr(at + 1, 2) : string(1, code), at += 2;
    }
    return shown;
}

void Report()
{
    double toMbps = 8 / 1e6 / (frames * FrameSeconds()), worst = routers.empty() ? 0 : INFINITY;
    const char* comma = "";
    printf(json ? "{\"routers\": {" : "Router               Planned Mb/s  Delivered Mb/s        Up      Down\n");
    for (const string& name : routerOrder)
    {
        const Router& router = routers[name];
        double up = router.upBytes * toMbps, down = router.downBytes * toMbps;
        printf(json ? "%s\n \"%s\": {\"planned_mbps\": %g, \"mbps\": %g, \"up_mbps\": %g, \"down_mbps\": %g}"
                    : "%s%-20s %12.3f %15.3f %9.3f %9.3f\n",
               comma, Shown(name).c_str(), router.plannedMbps, up + down, up, down);
        worst = std::min(worst, up + down);
        comma = json ? "," : "";
    }
    long sent = 0, lost = 0;
    comma = "";
    printf(json ? "},\n\"links\": [" : "\nLink                                Frames      Lost    Loss %%\n");
    for (const auto& [ends, link] : links)
    {
        printf(json ? "%s\n {\"a\": \"%s\", \"b\": \"%s\", \"sent\": %ld, \"lost\": %ld, \"loss_percent\": %g}"
                    : "%s%-15s %-15s %10ld %9ld %9.2f\n",
               comma, Shown(ends.first).c_str(), Shown(ends.second).c_str(), link.sent, link.lost,
               100.0 * link.lost / std::max(link.sent, 1L));
        sent += link.sent, lost += link.lost;
        comma = json ? "," : "";
    }
    printf(json ? "],\n\"arrived\": %ld, \"sent\": %ld, \"min_mbps\": %g}\n"
                : "\n%ld of %ld frames arrived. The worst router got %.3f Mb/s.\n", sent - lost, sent, worst);
}
