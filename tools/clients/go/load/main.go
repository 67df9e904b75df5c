// Load sends many different requests to one method, by gRPC or by HTTP, and reports on them in JSON.
//
// It reads the requests from its input, one on each line in hexadecimal. It either keeps a number of
// calls in flight, or starts them on a schedule whatever comes back, and then times each call from
// when it was due.
package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"flag"
	"io"
	"log"
	"net/http"
	"os"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"recservice/clients/raw"
)

const timeout = 30 * time.Second

var (
	address  = flag.String("address", "", "HOST:PORT")
	path     = flag.String("path", "", "of the method")
	token    = flag.String("token", "", "to send with each call")
	isHTTP   = flag.Bool("http", false, "POST over HTTP/1.1, in place of gRPC")
	calls    = flag.Int("calls", 1000, "how many to make")
	inFlight = flag.Int("in-flight", 1, "how many at a time")
	rate     = flag.Float64("rate", 0, "start this many a second, in place of -in-flight")
)

// A caller makes one call. It returns "OK", or else gRPC's name or HTTP's number for the status.
type caller func(request []byte) string

type report struct {
	Seconds  float64        `json:"seconds"`
	Statuses map[string]int `json:"statuses"`
	Micros   []int64        `json:"micros"` // Of the calls that were answered.
}

func grpcCaller() caller {
	// Fixed windows turn off the pings by which grpc-go would measure the link.
	connection, err := grpc.NewClient(*address, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(), grpc.WithStaticStreamWindowSize(1<<20), grpc.WithStaticConnWindowSize(1<<24))
	if err != nil {
		log.Fatal(err)
	}
	signed := metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+*token)
	return func(request []byte) string {
		ctx, cancel := context.WithTimeout(signed, timeout)
		defer cancel()
		var response []byte
		return status.Code(connection.Invoke(ctx, *path, request, &response, grpc.ForceCodec(raw.Codec{}))).String()
	}
}

func httpCaller() caller {
	client := http.Client{Timeout: timeout, Transport: &http.Transport{MaxIdleConnsPerHost: 1024}}
	return func(body []byte) string {
		request, _ := http.NewRequest("POST", "http://"+*address+*path, bytes.NewReader(body))
		request.Header.Set("Authorization", "Bearer "+*token)
		response, err := client.Do(request)
		if err != nil {
			return "no response"
		}
		defer response.Body.Close()
		if _, err := io.Copy(io.Discard, response.Body); err != nil || response.StatusCode != http.StatusOK {
			return strconv.Itoa(response.StatusCode)
		}
		return "OK"
	}
}

func readRequests() (requests [][]byte) {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		request, err := hex.DecodeString(lines.Text())
		if err != nil {
			log.Fatal(err)
		}
		requests = append(requests, request)
	}
	return requests
}

func run(call caller, requests [][]byte) report {
	result := report{Statuses: map[string]int{}, Micros: []int64{}}
	var lock sync.Mutex
	var running sync.WaitGroup
	timed := func(number int, since time.Time) {
		outcome := call(requests[number%len(requests)])
		micros := time.Since(since).Microseconds()
		lock.Lock()
		defer lock.Unlock()
		result.Statuses[outcome]++
		if outcome == "OK" {
			result.Micros = append(result.Micros, micros)
		}
	}
	started := time.Now()
	if *rate > 0 {
		for number := range *calls {
			due := started.Add(time.Duration(float64(number) / *rate * float64(time.Second)))
			time.Sleep(time.Until(due))
			running.Go(func() { timed(number, due) })
		}
	} else {
		var taken atomic.Int64
		for range *inFlight {
			running.Go(func() {
				for number := int(taken.Add(1)); number <= *calls; number = int(taken.Add(1)) {
					timed(number-1, time.Now())
				}
			})
		}
	}
	running.Wait()
	result.Seconds = time.Since(started).Seconds()
	return result
}

func main() {
	flag.Parse()
	debug.SetGCPercent(2000) // This program shares its cores with the server that it measures.
	call, requests := grpcCaller(), readRequests()
	if *isHTTP {
		call = httpCaller()
	}
	call(requests[0]) // This connects.
	json.NewEncoder(os.Stdout).Encode(run(call, requests))
}
