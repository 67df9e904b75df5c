# Calls RecService through code that protoc generated from proto/. docs/api.md has the commands.
require "recservice/v1/service_services_pb"

V1 = Recservice::V1
client = V1::RecService::Stub.new(ARGV.fetch(0), :this_channel_is_insecure, timeout: 60)

query = { name: "two-likes", min_influencers: 2, trigger: { actions: ["like"] } }
client.add_standing_query(V1::AddStandingQueryRequest.new(query: query))

events = %w[heron lynx].map { |user| { user: user, item: "ice-on-the-pond", action: "like" } }
published = client.publish(V1::PublishRequest.new(events: events, wait: true))
puts "Published #{published.count} events."

request = V1::RecommendRequest.new(user: "otter", actions: ["like"], half_life: { seconds: 600 })
found = client.recommend(request).results.find { |result| result.item == "ice-on-the-pond" }
puts "otter might like #{found.item}, as #{found.influencers.map(&:user).sort.join(" and ")} do."

# Each query of a batch succeeds or fails by itself.
queries = [
  { social_proof: { user: "otter", items: ["ice-on-the-pond"] } },
  { recommend: { user: "otter", graph: "unknown" } }
]
client.batch(V1::BatchRequest.new(queries: queries)).results.sort_by(&:index).each do |result|
  case result.outcome
  when :social_proof then puts "Query #{result.index} counts #{result.social_proof.results[0].count}."
  when :error then puts "Query #{result.index} failed with code #{result.error.code}."
  end
end

begin
  client.recommend(V1::RecommendRequest.new(user: "otter", graph: "unknown"))
rescue GRPC::NotFound => e
  puts "Not found: #{e.details}"
end

# The stream never ends by itself, so read only as far as the candidate that is wanted.
stream = client.subscribe(V1::SubscribeRequest.new(name: "two-likes"))
candidates = stream.lazy.flat_map { |response| response.candidates.to_a }
candidate = candidates.find { |each| each.user == "otter" }
puts "Tell #{candidate.user} of #{candidate.item}."
