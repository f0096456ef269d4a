package main

import (
	"maps"
	"math"
	"slices"
	"time"
)

// A histogram counts durations. A bucket is the top half of the nanoseconds as
// a float32, so it is under 1% wide.
type histogram [1 << 15]uint32

const bucketShift = 16

func (h *histogram) add(d time.Duration) { h[math.Float32bits(float32(d))>>bucketShift]++ }

// A distribution is the buckets of a histogram that are in use.
type distribution map[uint32]uint64

func (h *histogram) distribution() distribution {
	d := distribution{}
	for bucket, n := range h {
		if n > 0 {
			d[uint32(bucket)] = uint64(n)
		}
	}
	return d
}

func (d distribution) merge(other distribution) {
	for bucket, n := range other {
		d[bucket] += n
	}
}

// tail returns the nanoseconds that one sample in n exceeds: 100 gives p99.
// It reports false if there are fewer than n samples.
func (d distribution) tail(n uint64) (float64, bool) {
	var total, seen uint64
	for _, count := range d {
		total += count
	}
	for _, bucket := range slices.Sorted(maps.Keys(d)) {
		if seen += d[bucket]; total >= n && seen >= total-total/n {
			return float64(math.Float32frombits(bucket<<bucketShift | 1<<(bucketShift-1))), true
		}
	}
	return 0, false
}

func median(xs []float64) float64 {
	xs = slices.Sorted(slices.Values(xs))
	return (xs[(len(xs)-1)/2] + xs[len(xs)/2]) / 2
}
