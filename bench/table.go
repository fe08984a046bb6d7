package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
)

// A row is one comparison. ours and theirs have a figure for each round. If
// there is no theirs, the target is for ours itself, and not for a ratio.
type row struct {
	work, beside, unit string
	ours, theirs       []float64
	target             target
}

// A target is a bound on a row's median. The zero target is none.
type target struct {
	bound float64
	lower bool
}

func atLeast(bound float64) target { return target{bound, true} }
func atMost(bound float64) target  { return target{bound, false} }

// scores are taken round by round, since the turns of a round are close in time.
func (r row) scores() (scores []float64, unit string) {
	if r.theirs == nil {
		return r.ours, " " + r.unit
	}
	for i := range r.ours {
		scores = append(scores, r.ours[i]/r.theirs[i])
	}
	return scores, "×"
}

// result is the median and the range.
func (r row) result() string {
	scores, unit := r.scores()
	if len(scores) == 1 {
		return figure(scores[0]) + unit
	}
	return fmt.Sprintf("%s%s (%s–%s)", figure(median(scores)), unit, figure(slices.Min(scores)), figure(slices.Max(scores)))
}

func (r row) verdict() string {
	if r.target == (target{}) {
		return ""
	}
	scores, unit := r.scores()
	sign, met := "≤", median(scores) <= r.target.bound
	if r.target.lower {
		sign, met = "≥", median(scores) >= r.target.bound
	}
	word := "met"
	if !met {
		word = "**missed**"
	}
	return fmt.Sprintf("%s %g%s: %s", sign, r.target.bound, unit, word)
}

func printTable(w io.Writer, rows []row) {
	fmt.Fprintln(w, "| Work | wayfind | Beside | Median (range) | Target |\n|---|---|---|---|---|")
	for _, r := range rows {
		beside := r.beside
		if r.theirs != nil {
			beside += ": " + figure(median(r.theirs)) + " " + r.unit
		}
		fmt.Fprintf(w, "| %s | %s %s | %s | %s | %s |\n", r.work, figure(median(r.ours)), r.unit, beside, r.result(), r.verdict())
	}
}

// figure rounds to three significant digits.
func figure(x float64) string {
	if x == 0 || math.IsInf(x, 0) || math.IsNaN(x) {
		return fmt.Sprint(x)
	}
	decimals := 2 - int(math.Floor(math.Log10(math.Abs(x))))
	scale := math.Pow10(decimals)
	return strconv.FormatFloat(math.Round(x*scale)/scale, 'f', min(max(decimals, 0), 3), 64)
}

func median(xs []float64) float64 { return quantile(xs, 0.5) }

func quantile(xs []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(xs))
	at := q * float64(len(sorted)-1)
	low, high := sorted[int(at)], sorted[int(math.Ceil(at))]
	return low + (high-low)*(at-math.Floor(at))
}
