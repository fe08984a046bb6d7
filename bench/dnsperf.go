package main

import (
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
)

// outstanding is how many queries dnsperf keeps in flight: its default.
const outstanding = 100

// minSuccess is the share of queries that must get NOERROR for a turn to count.
const minSuccess = 0.99

// queryFile writes names as dnsperf reads them.
func (b *bench) queryFile(names []string) (string, error) {
	return b.write(strings.Join(names, " A\n") + " A\n")
}

// dnsperf sends a file's queries with EDNS. It returns its output, how many
// queries it sent, and how many got NOERROR.
func (b *bench) dnsperf(s server, file string, args ...string) (out string, sent, answered float64, err error) {
	path, err := locate("dnsperf")
	if err != nil {
		return "", 0, 0, err
	}
	host, port, _ := net.SplitHostPort(s.addr)
	args = append([]string{"-s", host, "-p", port, "-d", file, "-e", "-q", strconv.Itoa(outstanding)}, args...)
	raw, err := exec.CommandContext(b.ctx, path, args...).CombinedOutput()
	if err != nil {
		return "", 0, 0, fmt.Errorf("dnsperf: %w\n%s", err, raw)
	}
	out = string(raw)
	_, summary, _ := strings.Cut(out, "Statistics:")
	sent, err = numberAfter(summary, "Queries sent:")
	answered, _ = numberAfter(summary, "NOERROR") // 0 if there were none
	return out, sent, answered, err
}

// load is dnsperf for a turn that counts.
func (b *bench) load(s server, file string, args ...string) (out string, answered float64, err error) {
	out, sent, answered, err := b.dnsperf(s, file, args...)
	if err == nil && answered < minSuccess*sent {
		err = fmt.Errorf("only %.0f of %.0f queries got NOERROR", answered, sent)
	}
	return out, answered, err
}

// forTurn is dnsperf's option to go round its file for one turn.
func (b *bench) forTurn() string { return fmt.Sprint("-l", b.turn.Seconds()) }

// efficiency returns thousands of answers for each second of the server's CPU time.
func (b *bench) efficiency(s server, file string, args ...string) (float64, error) {
	var answered float64
	cpu, err := s.cpuDuring(func() (err error) {
		_, answered, err = b.load(s, file, args...)
		return err
	})
	return answered / 1000 / cpu.Seconds(), err
}

// warm goes through a file until every name has been answered twice.
func (b *bench) warm(s server, file string, args ...string) error {
	const maxPasses = 8
	clean := 0
	for pass := 0; pass < maxPasses && clean < 2; pass++ {
		_, sent, answered, err := b.dnsperf(s, file, append(args, "-n", "1")...)
		if err != nil {
			return err
		}
		if answered == sent {
			clean++
		} else {
			b.note("  %.0f of %.0f names are not answered yet", sent-answered, sent)
		}
	}
	if clean < 2 {
		return s.explain(errors.New("some names are never answered"))
	}
	return nil
}

// latencies returns each query's round trip in microseconds, from the output of
// dnsperf -v, whose lines read "> NOERROR name A 0.000045".
func latencies(out string) (all []float64) {
	for line := range strings.Lines(out) {
		if words := strings.Fields(line); len(words) == 5 && words[1] == "NOERROR" {
			if seconds, err := strconv.ParseFloat(words[4], 64); err == nil {
				all = append(all, seconds*1e6)
			}
		}
	}
	return all
}
