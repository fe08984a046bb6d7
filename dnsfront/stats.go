package dnsfront

import (
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

// A source is who answered a query.
type source uint8

const (
	owned source = iota
	forwarded
	rejected
	sources
)

var (
	sourceNames = [sources]string{"owned", "forwarded", "rejected"}
	// latencyBounds run from a cache hit to a lookup through Tor.
	latencyBounds = [...]time.Duration{
		100 * time.Microsecond, time.Millisecond, 5 * time.Millisecond, 25 * time.Millisecond,
		100 * time.Millisecond, 500 * time.Millisecond, 2 * time.Second, 10 * time.Second,
	}
)

const rcodes = dns.RcodeBadVers + 1

type counters struct {
	// reused are the fast path's replies, which are not timed, and built the others.
	reused, built [sources][rcodes]atomic.Uint64
	latency       [len(latencyBounds) + 1]atomic.Uint64
	latencySum    atomic.Int64
	dropped, shed atomic.Uint64
}

func (c *counters) count(src source, rcode int, took time.Duration) {
	c.built[src][min(rcode, rcodes-1)].Add(1)
	bucket, _ := slices.BinarySearch(latencyBounds[:], took)
	c.latency[bucket].Add(1)
	c.latencySum.Add(int64(took))
}

// Stats are a Server's counts since it was made.
type Stats struct {
	// Queries is the number of replies, and Replies divides it up.
	Queries uint64  `json:"queries"`
	Replies []Count `json:"replies"`
	// Reused replies took the fast path, which now holds Kept.
	Reused uint64 `json:"reused"`
	Kept   int    `json:"kept"`
	// Shed queries got SERVFAIL because too many were in progress.
	Shed uint64 `json:"shed"`
	// Dropped counts messages that got no reply, and connections that were refused.
	Dropped uint64 `json:"dropped"`
	// Latency maps a number of seconds to how many replies took no longer, as
	// a Prometheus histogram does. Reused replies count as taking no time.
	Latency    map[float64]uint64 `json:"-"`
	LatencySum float64            `json:"latency_sum_seconds"`
}

// A Count is the number of replies with one rcode from one source.
type Count struct {
	// Source is "owned", "forwarded" or "rejected".
	Source string `json:"source"`
	Rcode  string `json:"rcode"`
	Count  uint64 `json:"count"`
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	c := &s.stats
	stats := Stats{
		Replies: []Count{}, Kept: s.table.len(), Shed: c.shed.Load(), Dropped: c.dropped.Load(),
		Latency: make(map[float64]uint64), LatencySum: time.Duration(c.latencySum.Load()).Seconds(),
	}
	// The buckets are read first, so that none exceeds Queries.
	var below uint64
	for i, bound := range latencyBounds {
		below += c.latency[i].Load()
		stats.Latency[bound.Seconds()] = below
	}
	for src, name := range sourceNames {
		for rcode := range rcodes {
			reused := c.reused[src][rcode].Load()
			if n := reused + c.built[src][rcode].Load(); n > 0 {
				stats.Replies = append(stats.Replies, Count{name, rcodeName(rcode), n})
				stats.Queries += n
				stats.Reused += reused
			}
		}
	}
	for bound := range stats.Latency {
		stats.Latency[bound] += stats.Reused
	}
	return stats
}

func rcodeName(rcode int) string {
	if rcode == dns.RcodeBadVers { // miekg/dns calls this one BADSIG, as TSIG does
		return "BADVERS"
	}
	if name, ok := dns.RcodeToString[rcode]; ok {
		return name
	}
	return strconv.Itoa(rcode)
}
